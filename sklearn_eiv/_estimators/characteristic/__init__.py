from .estimator import CharacteristicFunctionSlope

__all__ = ["CharacteristicFunctionSlope"]
