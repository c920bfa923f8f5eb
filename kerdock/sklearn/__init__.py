"""scikit-learn's neighbour transformers, with the same answers and a sketch to find them.

Each is a subclass of its namesake, which still answers whatever a sketch would not speed up.
`_points` turns distances into dot products, and `_search` asks the sketch.
"""

try:
    import sklearn.neighbors  # noqa: F401
except ImportError as error:
    raise ImportError(
        "kerdock.sklearn needs scikit-learn; "
        "install kerdock's extra `sklearn`, or: pip install scikit-learn"
    ) from error

from ._estimators import KNeighborsTransformer, RadiusNeighborsTransformer

__all__ = ["KNeighborsTransformer", "RadiusNeighborsTransformer"]
