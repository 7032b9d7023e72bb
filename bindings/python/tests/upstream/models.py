"""The model that diskcache's Django tests store, which its source package lacks."""

from django.db import models
from django.utils import timezone


def expensive_calculation():
    expensive_calculation.num_runs = getattr(expensive_calculation, "num_runs", 0) + 1
    return timezone.now()


class Poll(models.Model):
    question = models.TextField()
    answer = models.TextField()
    pub_date = models.DateTimeField(default=expensive_calculation)
