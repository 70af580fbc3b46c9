"""What the populations of a fit do, and where they lie."""

from torchclust.findings._behaviour import Correlations
from torchclust.findings._courses import Courses, courses
from torchclust.findings._events import EventAverages
from torchclust.findings._places import Places, places
from torchclust.findings._reactivation import Reactivation, reactivation
from torchclust.findings._tuning import Tuning

__all__ = [
    "Correlations",
    "Courses",
    "EventAverages",
    "Places",
    "Reactivation",
    "Tuning",
    "courses",
    "places",
    "reactivation",
]
