"""The Lagrange multiplier and conditional likelihood-ratio tests for few instruments."""

from __future__ import annotations

from collections.abc import Iterator
from typing import ClassVar

from ivboot._design.design import Sample
from ivboot._design.spectral.design import SpectralDesign
from ivboot._design.spectral.projection import Projection
from ivboot._errors import refusal
from ivboot._inversion.base import Inference
from ivboot._inversion.line.kleibergen import KleibergenInference, LagrangeInference, LikelihoodRatioInference
from ivboot._methods.cautions import partialling_caution
from ivboot._methods.robust_ar import RobustAR
from ivboot._options import Options
from ivboot._runtime.progress import Report, silent
from ivboot._runtime.wording import Doubt, Note

MAX_RANK = 250
"""The search for a set factorises the scores' variance at some hundreds of values."""
_UNITS_PER_INSTRUMENT = 20


class RobustLM(RobustAR):
    """The test of Kleibergen (2005), "Testing Parameters in GMM Without Assuming That They Are Identified".

    U is an orthonormal basis of the k instruments, e = y - x b0, and S(a, b) is the covariance of U'a and
    U'b, estimated as in `RobustAR`. With

        g = U'e      O = S(e,e)      C = S(x,e)      D = U'x - C O^-1 g

    it compares LM = (g'O^-1 D)^2 / D'O^-1 D with chi-squared(1). With `vcov="iid"` it is the test of
    Kleibergen (2002), and with one instrument the Anderson-Rubin test.
    """

    name = "robust_lm"
    title = "Robust Lagrange multiplier test"
    source = "Kleibergen (2005)"
    classical = "Lagrange multiplier test", "Kleibergen (2002)"
    supported_options = RobustAR.supported_options - {"several_endogenous"}
    takes_controls = False
    companion = "hansen_pvalue"
    fallback = "bootstrap_clr"
    inference: ClassVar[type[KleibergenInference]] = LagrangeInference

    def __init__(self, design: SpectralDesign, options: Options) -> None:
        self._require_rank(design, MAX_RANK)
        super().__init__(design, options)

    def run(self, sample: Sample, seed: int, report: Report = silent) -> Inference:
        base, mixed = self._anderson_rubin(sample)
        return base if len(base.scores) < 2 else self.inference(base, mixed)

    def _cautions(self) -> Iterator[Note]:
        design = self.design
        yield from () if self._is_classical else partialling_caution(Projection(design))
        if design.rank > 1 and design.rank * _UNITS_PER_INSTRUMENT > design.n_units:
            yield Doubt(
                "few_units_per_instrument",
                "This test needs {limit} {units} or more for each instrument, and has {count:,} for "
                "rank {rank}.",
                self._fewer_instruments(),
                limit=_UNITS_PER_INSTRUMENT,
                units=design.unit_name,
                rank=design.rank,
                count=design.n_units,
            )


class RobustCLR(RobustLM):
    """The conditional likelihood-ratio test of Kleibergen (2005), in the notation of `RobustLM`.

        AR = g'O^-1 g      r = D'(S(x,x) - C O^-1 C')^-1 D
        CLR = (AR - r + sqrt((AR - r)^2 + 4 LM r)) / 2

    Its critical value depends on r, which measures the strength of the instruments. With `vcov="iid"` it is
    the test of Moreira (2003), "A Conditional Likelihood Ratio Test for Structural Models".
    """

    name = "robust_clr"
    title = "Robust conditional likelihood-ratio test"
    classical = "conditional likelihood-ratio test", "Moreira (2003)"
    inference = LikelihoodRatioInference

    def __init__(self, design: SpectralDesign, options: Options) -> None:
        super().__init__(design, options)
        if design.rank > 1 and design.n_units <= 2 * design.rank and not self._is_classical:
            raise refusal(
                self.name,
                f"needs more {design.unit_name} ({design.n_units:,}) than twice the rank of the instruments "
                f"({design.rank:,}).",
                self._fewer_instruments(),
            )
