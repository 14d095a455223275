"""What `Fit` and `Posterior` have in common: tables, hidden states, checks, figures and files.

Checks, figures and files load on first use, so that a plain fit does not pay for importing them.
"""

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from ecojax.fits._quantities import By, Columns, OnGaps, QuantityMethods, Table, arguments
from ecojax.fitted import _smooths
from ecojax.fitted._fitted import Fitted, random_effects, variance_components
from ecojax.fitted._predict import check_level
from ecojax.fitted._site_values import NewData, SiteFunction
from ecojax.models._doubts import FitWarning
from ecojax.models._model import ReadyModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ecojax.checks.goodness._goodness import GoodnessOfFit
    from ecojax.checks.goodness._residuals import Residuals
    from ecojax.checks.redundancy._redundancy import Redundancy
    from ecojax.checks.spatial._autocorrelation import SpatialAutocorrelation
    from ecojax.report._check import Check
    from ecojax.selection._cross_validation import CrossValidation


class Result(QuantityMethods):
    """A dataclass whose public fields repeat those of the `Fitted` that its methods delegate to."""

    warnings: list[str]
    _fitted: Fitted

    @classmethod
    def _of(cls, fitted: Fitted) -> Self:
        shared = {name: getattr(fitted, name) for name in _public_fields(cls)}
        return cls(**shared, _fitted=fitted)  # type: ignore[call-arg]

    def __post_init__(self) -> None:
        """Keep the two alike in a copy that `dataclasses.replace` has changed."""
        shared = {name: getattr(self, name) for name in _public_fields(self)}
        vars(self)["_fitted"] = replace(self._fitted, **shared)  # type: ignore[type-var]

    @property
    def model(self) -> Callable[..., Any] | ReadyModel:
        """The model that was fitted: a ready model, or a NumPyro function.

        It is None for a hand-written model that was loaded without its function.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.occupancy().model())
        >>> fit.model.formulas
        {'occupancy': '~forest + fish', 'detection': '~temperature'}
        """
        return self._fitted.model

    @property
    def coefficients(self) -> pd.DataFrame:
        """A ready model's coefficients, on the link scale and in the covariates' own units.

        The frame is indexed by parameter and term, and has `estimate`, `se`, and the 95% limits
        `lower` and `upper`. For a posterior, the first two are its mean and standard deviation. A
        hand-written model has `summary` instead.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.cjs().model())
        >>> fit.coefficients.round(2)
                             estimate    se  lower  upper
        parameter term
        survival  Intercept     -2.99  1.04  -5.03  -0.95
                  frost         -0.04  0.01  -0.05  -0.02
                  mass           0.05  0.01   0.03   0.07
        detection Intercept      0.04  0.14  -0.24   0.31
                  sex[M]         0.73  0.20   0.34   1.11
        """
        return self._fitted.coefficients()

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of a ready model's `coefficients`, or else of the rows of `summary`.

        The frame has that table's index on both axes. A value without a standard error has NaN in
        its row and column. For a posterior it is the covariance of the draws.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.occupancy().model())
        >>> fit.covariance.loc["detection", "detection"].round(3)
        term         Intercept  temperature
        term
        Intercept        0.172       -0.013
        temperature     -0.013        0.001
        """
        return self._fitted.covariance_table()

    @property
    def variance_components(self) -> pd.DataFrame:
        """The standard deviations and correlations of a ready model's random effects.

        The frame has `estimate`, `se`, and the 95% limits `lower` and `upper`. It is indexed by
        parameter, group, statistic (``"sd"``, ``"cor"`` or a field's ``"range"``) and term.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.cjs().model(survival="~(1 | time)"))
        >>> fit.variance_components.round(2)
                                             estimate    se  lower  upper
        parameter group statistic term
        survival  time  sd        Intercept      0.49  0.19   0.23   1.03
        """
        return variance_components(self._fitted)

    @property
    def smooths(self) -> pd.DataFrame:
        """The effective degrees of freedom of a ready model's smooths.

        The frame is indexed by parameter and term, with a row for each level of a factor `by`.
        Its `edf` is 1 for a straight line, and can reach `max_edf`. If it comes near that, raise
        the smooth's `k`.

        Examples
        --------
        Detection in these data is a straight line on the logit scale:

        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.occupancy().model(detection="~s(temperature)"))
        >>> fit.smooths.round(1)
                                  edf  max_edf
        parameter term
        detection s(temperature)  1.0        9
        """
        self._fitted.need_formulas("smooths")
        return _smooths.table(self._fitted)

    @property
    def random_effects(self) -> pd.DataFrame:
        """A ready model's predicted random effects, on the link scale.

        The frame has `estimate`, `se`, and the 95% limits `lower` and `upper`. It is indexed by
        parameter, group, level and term. For a point estimate the effects are conditional modes,
        whose `se` includes the uncertainty of the parameters.

        Examples
        --------
        How far each year's survival lies from that of a typical year:

        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.cjs().model(survival="~(1 | time)"))
        >>> fit.random_effects["estimate"].round(1).tolist()
        [0.4, -0.5, 0.3, -0.1, -0.7, 0.5, -0.2]
        """
        return random_effects(self._fitted)

    def predict(
        self,
        parameter: str,
        newdata: NewData = None,
        *,
        by: By = None,
        population: bool = False,
        missing: OnGaps = None,
        columns: Columns = None,
        level: float = 0.95,
        covariance: bool = False,
    ) -> Table:
        """Estimate a ready model's parameter on its natural scale, such as a probability.

        A point estimate's limits are made on the link scale, so they stay within the parameter's
        range. Covariates are scaled as they were in the fit, and a level of a factor that the fit
        has not seen is refused.

        Parameters
        ----------
        parameter : str
            Its name, such as ``"survival"``. A move has a row for each `state` and `to`, staying
            included. A name such as ``"occupancy_gp"`` gives a spatial field, on the link scale.
        newdata : DataFrame, mapping or xarray.Dataset, optional
            The covariate values to predict for, as a frame of pandas, polars or pyarrow, a mapping
            of columns, or a grid for a map. Each row or cell is crossed with any design variable
            that it lacks, such as `time`. By default there is a row for each distinct value of the
            formula's variables.
        by : str or list of str, optional
            Covariates or design variables, such as ``"time"``, by which to split the rows.
        population : bool
            Set the random effects to 0, which gives the median group and not the mean over groups.
            Otherwise an effect counts wherever a row has its group.
        missing : {"error", "nan"}, optional
            Refuse a gap in `newdata`, or give NaN there. By default only a grid may have gaps.
        columns : str or list of str, optional
            Columns of `newdata` to carry into the result, such as coordinates.
        level : float
            The level of the intervals, 0.95 by default.
        covariance : bool
            Give the covariance matrix of the rows, for up to 10,000, in place of the table.

        Returns
        -------
        DataFrame or xarray.Dataset
            The `estimate`, `se`, `lower` and `upper` of each row, or for a grid a Dataset with the
            same coordinates. The last three are NaN for a value that is unidentified or on a
            boundary. A posterior gives its mean, standard deviation and central limits.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.occupancy().model())
        >>> fit.predict("occupancy", {"forest": [10, 80], "fish": "no"}).round(2)
           estimate    se  lower  upper
        0      0.29  0.06   0.19   0.42
        1      0.91  0.03   0.82   0.96
        """
        return self._fitted.predict(**arguments(locals()))

    def derive(
        self, function: SiteFunction, *, level: float = 0.95, covariance: bool = False
    ) -> pd.DataFrame:
        """Estimate any function of the parameters, with its standard error and interval.

        A posterior is summarised over its draws. For a point estimate, `se` is the delta method's,
        and the limits are the least and the greatest value that the function takes within the
        confidence ellipsoid. They are infinite if it has a pole there, as a ratio has when its
        denominator may be 0.

        Parameters
        ----------
        function : function
            It takes `values`, a mapping of the model's variables by name, uses `jax.numpy`, and
            returns a number, an array, or a mapping of them. For a ready model,
            ``values.predict(...)``, ``values.abundance(...)`` and so on give the estimates of those
            methods as vectors. Any variance from the luck of the catch or from the hidden states
            comes with them.
        level : float
            The level of the intervals, 0.95 by default.
        covariance : bool
            Give the covariance matrix of the rows in place of the table.

        Returns
        -------
        DataFrame
            The `estimate`, `se`, `lower` and `upper` of each value that the function returns.

        Examples
        --------
        How much likelier a male is to be recaptured than a female:

        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.cjs().model())
        >>> def difference(values):
        ...     female, male = values.predict("detection")
        ...     return {"male - female": male - female}
        >>> fit.derive(difference).round(2)
                       estimate    se  lower  upper
        quantity
        male - female      0.17  0.05   0.08   0.26
        """
        return self._fitted.derive(function, level=level, covariance=covariance)

    def state_probs(self, *, site: str | None = None, **options: object) -> np.ndarray:
        """Give the probability of each hidden state, given the whole record.

        A point estimate gives them at its estimates, and a posterior averages over its draws.

        Parameters
        ----------
        site : str, optional
            For a hand-written model with several observed variables, the name of the one to use.
        **options
            A model of abundance needs `max_abundance`, the largest number to give a probability
            for, unless it has `bounds`. For a finite mixture, ``by="mixture"`` gives the chance of
            being dead, and then of being alive in each class.

        Returns
        -------
        ndarray
            A row for each animal or site, then any occasions or seasons, and the states on the last
            axis, from dead or empty. It is NaN before an animal's marking and after its removal.

        Examples
        --------
        The chance that each of the first five ponds has newts, which is 1 where they were seen:

        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.occupancy().model())
        >>> fit.state_probs()[:5, 1].round(2).tolist()
        [0.1, 1.0, 1.0, 1.0, 1.0]
        """
        return self._fitted.state_probs(site=site, **options)

    def sample_states(
        self, num: int | None = None, *, seed: int = 0, site: str | None = None
    ) -> np.ndarray:
        """Draw the hidden states jointly, given the records.

        A point estimate draws them all at its estimates, and a posterior takes another draw of the
        parameters for each set.

        Parameters
        ----------
        num : int, optional
            The number of sets. By default there is one, with no axis for the sets.
        seed : int
            The same seed gives the same draws.
        site : str, optional
            For a hand-written model with several observed variables, the name of the one to use.

        Returns
        -------
        ndarray of int
            The sets on the first axis, then a row for each animal or site, and any occasions or
            seasons. A pooled row is repeated by its count. It is -1 before an animal's marking and
            after its removal.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.occupancy().model())
        >>> occupied = fit.sample_states(100)
        >>> occupied.shape
        (100, 250)
        >>> print(occupied.sum(1).mean().round(-1))  # About this many ponds have newts.
        140.0
        """
        return self._fitted.sample_states(num, seed, site)

    def simulate(
        self,
        num: int | None = None,
        *,
        seed: int = 0,
        site: str | None = None,
        new_effects: bool | None = None,
        new_population: bool = False,
    ) -> Any:
        """Simulate new records from the fitted model, with the design and gaps of the real ones.

        A posterior takes another draw of the parameters for each set. For a ready model, losses on
        capture are drawn anew.

        Parameters
        ----------
        num : int, optional
            The number of sets. By default there is one, with no axis for the sets.
        seed : int
            The same seed gives the same records.
        site : str, optional
            For a hand-written model with several observed variables, the name of the one to use.
        new_effects : bool, optional
            Whether to draw new random effects. By default a point estimate does, and a posterior
            keeps those of each draw.
        new_population : bool
            For a Jolly-Seber model or `scr`, draw a whole population and catch from that, so that
            the number of animals varies. Otherwise the animals seen get new histories.

        Returns
        -------
        ndarray, Captures or list of Captures
            The records, with the sets on the first axis. A pooled row is repeated by its count.
            With `new_population`, each set is data of the model's kind, with its animals' groups,
            and `num` gives a list of them.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.occupancy().model())
        >>> fit.simulate(10).shape  # Sets, ponds and nights.
        (10, 250, 4)
        """
        return self._fitted.simulate(num, seed, site, new_effects, new_population)

    def check(
        self, *, num: int = 200, seed: int = 0, coordinates: Sequence[str] | None = None
    ) -> "Check":
        """Run the checks that suit the model and the fitter, and say what is wrong and what to try.

        They cover convergence, other maxima, very wide intervals, parameter redundancy, the tests
        of capture histories, goodness of fit, spatial autocorrelation if the sites have
        coordinates, and for a posterior its overlap with the priors and cross-validation. A check
        that cannot run says why, and the rest go on. See `docs/checking.md`.

        Parameters
        ----------
        num : int
            The number of simulated data sets for goodness of fit, which takes most of the time. 0
            leaves that check out.
        seed : int
            The seed of all that is random.
        coordinates : pair of str, optional
            The covariates that locate the rows, if `spatial_autocorrelation` does not find them.

        Returns
        -------
        Check
            The findings, each a sentence with a verdict. Print it to read them.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.occupancy().model())
        >>> check = fit.check(num=39)
        >>> check.findings[["check", "verdict"]]
                     check verdict
        0      convergence  passed
        1     other maxima  passed
        2       redundancy  passed
        3  goodness of fit  passed
        """
        from ecojax.report._check import check

        return check(self._fitted, num, seed, coordinates)

    def goodness_of_fit(
        self, num: int = 1000, *, seed: int = 0, site: str | None = None
    ) -> "GoodnessOfFit":
        """Test the model's fit, by ranking the records' misfit among that of simulated data sets.

        For a point estimate this is a parametric bootstrap test, which refits each set and needs a
        converged fit. For a posterior it is a posterior predictive check, which uses the data twice
        and so rejects less often than its level. The statistics suit the kind of record, such as
        MacKenzie and Bailey's for detections. See `docs/goodness-of-fit.md`.

        Parameters
        ----------
        num : int
            The number of data sets, which have the real design and gaps. The smallest possible
            p-value is ``1 / (1 + num)``.
        seed : int
            The same seed gives the same data sets.
        site : str, optional
            For a hand-written model with several observed variables, the name of the one to use.

        Returns
        -------
        GoodnessOfFit
            The p-values, an estimate of c-hat, and the cells that fit worst.

        Examples
        --------
        Few data sets save time here. Use the default for results to report.

        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.occupancy().model())
        >>> test = fit.goodness_of_fit(39)
        >>> test.table["observed"].round(1).to_dict()
        {'chi_square': 34.0, 'freeman_tukey': 11.5}
        >>> test.p_value > 0.05
        True
        """
        from ecojax.checks.goodness._goodness import goodness_of_fit

        return goodness_of_fit(self._fitted, num, seed, site)

    def residuals(self, *, seed: int = 0, site: str | None = None) -> "Residuals":
        """Compute randomised quantile residuals, which are standard normal if the model is right.

        Each is an observation's place in its distribution given the record's earlier observations,
        as a normal quantile. Those of detections and captures are mostly noise, and show misfit
        only in their trends, so plot them against time and each covariate.

        Parameters
        ----------
        seed : int
            The seed of the randomisation, which spreads each discrete value over its probability.
        site : str, optional
            For a hand-written model with several observed variables, the name of the one to use.

        Returns
        -------
        Residuals
            A `table` with a row for each observation, and a `plot`.

        References
        ----------
        Dunn and Smyth (1996), Journal of Computational and Graphical Statistics 5, 236-244.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.occupancy().model())
        >>> print(fit.residuals().table["residual"].std().round(1))
        1.0
        """
        from ecojax.checks.goodness._residuals import residuals

        return residuals(self._fitted.uninflated(), seed, site)

    def spatial_autocorrelation(
        self, *, coordinates: Sequence[str] | None = None, neighbors: int = 8
    ) -> "SpatialAutocorrelation":
        """Test whether the residuals of nearby sites are alike, by Moran's I.

        Each parameter of a ready model has its own residual: the slope of a record's log-likelihood
        in that parameter's linear predictor. For occupancy, it is the chance that the site is
        occupied given its record, less the fitted chance. So the test shows which formula lacks a
        spatial term. Rows at one place are added up. With random effects, smooths or a field the
        test is conservative. See `docs/checking.md`.

        Parameters
        ----------
        coordinates : pair of str, optional
            The covariates that locate the rows. By default they are those of a formula's
            ``gp(x, y)``, or else a pair named like easting and northing, x and y, or longitude and
            latitude. Only under those last names are they taken as degrees.
        neighbors : int
            How many of its nearest places each place is paired with.

        Returns
        -------
        SpatialAutocorrelation
            The statistics, a `p_value`, a `correlogram` and a `plot`.

        References
        ----------
        Moran (1950), Biometrika 37, 17-23.

        Born and Breitung (2011), Econometrics Journal 14, 330-342.

        Examples
        --------
        Here the ponds lie in order of their forest cover, which the model leaves out:

        >>> import ecojax as ej
        >>> import numpy as np
        >>> ponds = ej.datasets.occupancy().data
        >>> ponds = ponds.with_covariates(x=ponds.covariates["forest"], y=np.arange(250) % 20)
        >>> test = ej.fit_mle(ej.models.occupancy(ponds)).spatial_autocorrelation()
        >>> print(test.warnings[0].partition(" (")[0])
        The residuals of occupancy are spatially autocorrelated
        """
        from ecojax.checks.spatial._autocorrelation import spatial_autocorrelation

        return spatial_autocorrelation(self._fitted, coordinates, neighbors)

    def cross_validate(
        self,
        folds: int | None = None,
        *,
        by: str | None = None,
        blocks: bool | float = False,
        buffer: float = 0,
        coordinates: Sequence[str] | None = None,
        num: int = 1000,
        seed: int = 0,
    ) -> "CrossValidation":
        """Score how well a ready model predicts records that are held out, by refitting it.

        The animals or sites are dealt to folds: at random, by a covariate, or in spatial blocks.
        The same fitter then fits the model without each fold in turn, and each record of that fold
        gets its log predictive density. That averages over a posterior's draws. A point estimate
        uses its estimates, and averages over its random effects, smooths and fields. `compare`
        ranks the scores of several models. See `docs/cross-validation.md`.

        Parameters
        ----------
        folds : int, optional
            The number of folds. By default 5, or one for each value of `by` if it has up to 10.
        by : str, optional
            A covariate whose rows are held out together if they have the same value.
        blocks : bool or float
            Hold out square blocks of space with this side, in the units of the coordinates, or in
            km for longitude and latitude. True picks a side that gives about five blocks a fold.
        buffer : float
            Also leave out of each fit the rows within this distance of a held-out one.
        coordinates : pair of str, optional
            The covariates that locate the rows. By default they are found as by
            `spatial_autocorrelation`.
        num : int
            For a point estimate with latent terms, the number of draws of those.
        seed : int
            The same seed gives the same folds, for any model of the same records.

        Returns
        -------
        CrossValidation
            The summed log predictive density `elpd`, of which higher is better, with its standard
            error, and its parts by fold and by record.

        Warns
        -----
        FitWarning
            If a refit is doubtful, or too few draws bear on a record's density.

        References
        ----------
        Roberts et al. (2017), Ecography 40, 913-929.

        Examples
        --------
        >>> import ecojax as ej
        >>> study = ej.datasets.occupancy()
        >>> fits = {f: ej.fit_mle(study.model(occupancy=f)) for f in ("~1", "~forest + fish")}
        >>> scores = {name: fit.cross_validate() for name, fit in fits.items()}
        >>> ej.compare(scores).index.tolist()
        ['~forest + fish', '~1']
        """
        from ecojax.selection._cross_validation import cross_validate

        fitted = self._fitted.uninflated()
        return cross_validate(fitted, folds, by, blocks, buffer, coordinates, num, seed)

    def redundancy(self, *, seed: int = 0) -> "Redundancy":
        """Find which parameters no data of this design could estimate, and which these data cannot.

        The fit need not have converged. `ej.redundancy` asks the same before any fit. See
        `docs/redundancy.md`.

        Parameters
        ----------
        seed : int
            The seed of the parameter values and simulated records at which the model is examined.

        Returns
        -------
        Redundancy
            The parameters involved, and estimates of the products of them that can be estimated.

        Examples
        --------
        With both by year, the last survival and the last detection are known only as a product:

        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.cjs().model(survival="~time", detection="~time"))
        >>> fit.redundancy().estimable["estimate"].round(2).to_dict()
        {'survival at time 2022 * detection at time 2023': 0.35}
        """
        from ecojax.checks.redundancy._redundancy import of_result

        return of_result(self._fitted, seed)

    def plot(
        self,
        what: str | None = None,
        *,
        x: str | None = None,
        y: str | None = None,
        by: str | None = None,
        newdata: NewData = None,
        visits: int | Sequence[int] | None = None,
        level: float = 0.95,
        site: str | None = None,
    ) -> "Figure":
        """Draw the estimates with their intervals, a map, the hidden states or the chains.

        A parameter gets a panel against time, if its formula has that, and one for each numeric
        covariate. Other variables make series, or are held at their median or commonest level,
        which is written above the panel. See `docs/plots.md`.

        Parameters
        ----------
        what : str, optional
            What to draw. By default, every parameter of a ready model, or a hand-written model's
            estimates.

            - A parameter, such as ``"survival"``, or one variable of a hand-written model.
            - A derived quantity, by the name of its method, such as ``"abundance"``. A name that is
              also a parameter means the parameter.
            - ``"coefficients"``, on the link scale, or ``"effects"``, the predicted random effects.
            - ``"smooths"``, each smooth on the link scale, with its band, or ``"field"``, a map of
              each spatial field.
            - ``"states"``: the hidden states, or each site's chance of being occupied, or its
              abundance.
            - ``"density_surface"`` or ``"activity_centers"``: maps over the mask of `scr`.
            - ``"species"``: the rates by species, which is the default plot for several species.
            - ``"trace"`` or ``"density"``: a posterior's chains. In a model of the density of
              animals, ``"density"`` is that, unless `site` is given.
        x : str, optional
            The one variable to plot against, which may be a design variable that the formula does
            not use. For a map, the name of the first coordinate.
        y : str, optional
            The name of a map's second coordinate. It makes a map of the rows of `newdata`.
        by : str, optional
            A variable whose values each get a series, or a map.
        newdata : DataFrame, mapping or xarray.Dataset, optional
            Values for the other variables: one to hold it there, or several for a series each. A
            Dataset is drawn as maps of the estimate and its standard error.
        visits : int or list of int, optional
            For ``"cumulative_detection"``, the numbers of visits.
        level : float
            The level of the intervals, which are pointwise.
        site : str, optional
            For ``"states"``, the observed variable, if there are several. For ``"trace"`` and
            ``"density"``, the one variable to show.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, to show, change or save with `savefig`.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.occupancy().model())
        >>> figure = fit.plot("occupancy", x="forest", by="fish")
        >>> label = figure.axes[0].set_xlabel("Forest cover (%)")
        >>> figure.savefig("newts.png")
        """
        from ecojax.report._figures import figure

        check_level(level)
        return figure(
            self._fitted,
            what,
            x=x,
            y=y,
            by=by,
            newdata=newdata,
            visits=visits,
            level=level,
            site=site,
        )

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        num: int = 200,
        seed: int = 0,
    ) -> "Check":
        """Write the data, model, estimates, plots and checks to one HTML file.

        The file loads nothing and has no script, so it can be mailed or archived. It records the
        versions and seeds. It summarises the data and lists a few records, but has no copy of them.

        Parameters
        ----------
        path : str or path
            The file to write. An earlier report is replaced, and a data file never is.
        title : str, optional
            The heading. By default it names the model.
        num : int
            The number of simulated data sets for goodness of fit. 0 leaves that check out.
        seed : int
            The seed of all that is random in the checks.

        Returns
        -------
        Check
            The findings that the report shows, as `check` gives them.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.occupancy().model())
        >>> fit.report("newts.html", title="Newts in farm ponds", num=39).passed
        True
        """
        from ecojax.report._report import report

        return report(self._fitted, path, title, num, seed)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save the result to a netCDF file, which `ej.load` and ArviZ open.

        The file holds the data too, with every covariate, but not a hand-written model's function.
        See `docs/saving.md`.

        Parameters
        ----------
        path : str or path
            The file to write. An earlier fit is replaced whole, and a data file never is.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.occupancy().model())
        >>> fit.save("newts.nc")
        >>> ej.load("newts.nc").aic == fit.aic
        True
        """
        from ecojax.storage._saving import save

        save(self._fitted, path)

    def __repr__(self) -> str:
        return repr(self._fitted)

    def _repr_html_(self) -> str:
        from ecojax.report._notebook import of_result

        return of_result(self._fitted)

    def _announced(self) -> Self:
        for text in self.warnings:
            warnings.warn(text, FitWarning, stacklevel=3)
        return self


def _public_fields(result: Any) -> list[str]:
    return [field.name for field in fields(result) if not field.name.startswith("_")]
