"""Which rows make a patient, and which patients a clinic."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qmix.core.sample import Sample


@dataclass(frozen=True)
class Nesting:
    """Patients sorted by clinic: clinic g has patients ``offsets[g]:offsets[g + 1]``.

    Attributes
    ----------
    patients : Sample
        The rows, with the patients as groups. Each has its clinic's weight.
    offsets : ndarray, shape (clinics + 1,)
    codes : ndarray, shape (patients,)
        Each patient's level in the sample that was given.
    outer, inner : slice
        The columns of z that belong to the clinic, and to the patient.
    """

    patients: Sample
    offsets: np.ndarray
    codes: np.ndarray
    outer: slice
    inner: slice

    @classmethod
    def of(cls, sample: Sample, widths: tuple[int, ...], outermost: int) -> Nesting:
        """Sort a sample whose groups are the levels of the `outermost` of two factors."""
        assert sample.levels is not None
        columns = slice(0, widths[0]), slice(widths[0], sum(widths))
        clinic = sample.by_row(np.arange(sample.n_groups))
        patient = sample.levels[:, 1 - outermost]
        order = np.lexsort([patient, clinic])
        firsts = np.flatnonzero(np.diff(patient[order], prepend=-1))
        patients = Sample(
            sample.y[order],
            sample.x[order],
            sample.z[order],
            np.r_[firsts, len(order)],
            sample.weights[clinic[firsts]],
            {name: values[order] for name, values in sample.extra.items()},
            reach=None if sample.reach is None else sample.reach[order],
        )
        offsets = np.searchsorted(firsts, sample.offsets)
        codes = patient[order[firsts]]
        return cls(patients, offsets, codes, columns[outermost], columns[1 - outermost])

    @property
    def n_clinics(self) -> int:
        """The number of clinics."""
        return len(self.offsets) - 1

    @property
    def firsts(self) -> np.ndarray:
        """Each clinic's first patient."""
        return self.offsets[:-1]

    @cached_property
    def clinic(self) -> np.ndarray:
        """Each patient's clinic."""
        return np.repeat(np.arange(self.n_clinics), np.diff(self.offsets))

    def by_clinic(self, values: np.ndarray, axis: int = 0) -> np.ndarray:
        """Sum the values of each clinic's patients."""
        return np.add.reduceat(values, self.firsts, axis=axis)
