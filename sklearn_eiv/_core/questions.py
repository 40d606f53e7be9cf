"""Every warning ends by naming its entry on the manual's page of questions."""

import re

_CITATION = re.compile(r'\s*See "[\w-]+" under Questions in the manual\.')


def cite(entry: str, message: str) -> str:
    """The message, and where to read on. Warnings that it quotes lose their own citations."""
    return f'{_CITATION.sub("", message)} See "{entry}" under Questions in the manual.'
