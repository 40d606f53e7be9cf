"""Covariances of estimates: the sandwich, its corrections, and the jackknife.

- ``sandwich.py`` has the entry points. A method gives its rows' scores and its bread.
- ``meat.py`` makes the pass that sums the scores: HC1, HC3 and their clustered forms.
- ``clusters.py`` sums scores within clusters, and ``fast_path.py`` is a shortcut for long tables.
- ``satterthwaite.py`` has the degrees of freedom, and the result, `CovarianceEstimate`.
- ``jackknife.py`` has the leave-one-out covariance.
- ``sampling_units.py`` describes the independent units of a sample that is held in memory.

Where a new covariance goes:

- Another form of the sandwich is a branch of ``meat.py``. It is chosen by a field of `Design`, as
  HC3 is by ``leverage``, so every method that calls `sandwich` can have it.
- Another kind of covariance that several methods share is a new module here, like ``jackknife.py``.
- A formula that holds for one method stays in that method's folder.

The estimator lists the values of ``cov_type`` that it accepts. It hands its covariance to
`checked_covariance` and then to `make_covariance`, both in ``_base``, which add the warnings and
map it to the user's parameters.
"""
