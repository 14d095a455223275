"""The methods of `Fit` and `Posterior` that give a ready model's derived quantities."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias

import pandas as pd

from ecojax.fitted._fitted import Fitted
from ecojax.fitted._predict import check_level
from ecojax.fitted._site_values import NewData

By: TypeAlias = str | Sequence[str] | None
Columns: TypeAlias = str | Sequence[str] | None
Areas: TypeAlias = float | str | Mapping[Any, float] | None
OnGaps: TypeAlias = Literal["error", "nan"] | None
#: A data frame, or where `newdata` is an xarray Dataset, one of those.
Table: TypeAlias = Any


class QuantityMethods:
    """A method for each derived quantity. A family's `quantities` say which of them it has."""

    _fitted: Fitted

    def life_expectancy(
        self,
        newdata: NewData = None,
        *,
        by: By = None,
        population: bool = False,
        missing: OnGaps = None,
        columns: Columns = None,
        level: float = 0.95,
        covariance: bool = False,
    ) -> Table:
        """Estimate the mean time left to live, ``-1 / log(survival)``, in a model with survival.

        It is in the unit of time of `survival`, and assumes that survival stays the same for life.
        So a variable that changes during a life, such as time or age, must be held at one value by
        `newdata`.

        Parameters
        ----------
        newdata : DataFrame, mapping or xarray.Dataset, optional
            The covariate values to estimate at, or a grid of them for a map. By default, each
            distinct value in the data.
        by : str or list of str, optional
            Covariates or design variables, such as ``"time"``, by which to split the rows.
        population : bool
            Set the random effects to 0, which gives a typical group.
        missing : {"error", "nan"}, optional
            Refuse a gap in `newdata`, or give NaN there. By default only a grid may have gaps.
        columns : str or list of str, optional
            Columns of `newdata` to carry into the result, such as coordinates.
        level : float
            The level of the intervals, 0.95 by default.
        covariance : bool
            Give the covariance matrix of the rows in place of the table.

        Returns
        -------
        DataFrame or xarray.Dataset
            The `estimate`, `se`, `lower` and `upper` of each row, or of each cell of a grid.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.cjs().model())
        >>> fit.life_expectancy({"mass": [90, 110], "frost": 25}).round(1)
           estimate   se  lower  upper
        0       1.9  0.2    1.6    2.4
        1       4.4  0.7    3.3    6.0
        """
        return self._in_rows("life_expectancy", locals())

    def extinction(
        self,
        newdata: NewData = None,
        *,
        by: By = None,
        population: bool = False,
        missing: OnGaps = None,
        columns: Columns = None,
        level: float = 0.95,
        covariance: bool = False,
    ) -> Table:
        """Estimate the chance that an occupied site is empty the next season: 1 - persistence.

        It is for occupancy models of several seasons.

        Parameters
        ----------
        newdata : DataFrame, mapping or xarray.Dataset, optional
            The covariate values to estimate at, or a grid of them for a map. By default, each
            distinct value in the data.
        by : str or list of str, optional
            Covariates or design variables, such as ``"time"``, by which to split the rows.
        population : bool
            Set the random effects to 0, which gives a typical group.
        missing : {"error", "nan"}, optional
            Refuse a gap in `newdata`, or give NaN there. By default only a grid may have gaps.
        columns : str or list of str, optional
            Columns of `newdata` to carry into the result, such as coordinates.
        level : float
            The level of the intervals, 0.95 by default.
        covariance : bool
            Give the covariance matrix of the rows in place of the table.

        Returns
        -------
        DataFrame or xarray.Dataset
            The `estimate`, `se`, `lower` and `upper` of each row, or of each cell of a grid.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.dynamic_occupancy().model())
        >>> fit.extinction().round(2)
              estimate    se  lower  upper
        mink
        no        0.12  0.02   0.08   0.18
        yes       0.36  0.04   0.29   0.45
        """
        return self._in_rows("extinction", locals())

    def equilibrium_occupancy(
        self,
        newdata: NewData = None,
        *,
        by: By = None,
        population: bool = False,
        missing: OnGaps = None,
        columns: Columns = None,
        level: float = 0.95,
        covariance: bool = False,
    ) -> Table:
        """Estimate the occupancy at which colonization and extinction would balance.

        It is ``colonization / (colonization + extinction)``, in occupancy models of several
        seasons. Occupancy tends to it if both rates stay as they are.

        Parameters
        ----------
        newdata : DataFrame, mapping or xarray.Dataset, optional
            The covariate values to estimate at, or a grid of them for a map. By default, each
            distinct value in the data.
        by : str or list of str, optional
            Covariates or design variables, such as ``"time"``, by which to split the rows.
        population : bool
            Set the random effects to 0, which gives a typical group.
        missing : {"error", "nan"}, optional
            Refuse a gap in `newdata`, or give NaN there. By default only a grid may have gaps.
        columns : str or list of str, optional
            Columns of `newdata` to carry into the result, such as coordinates.
        level : float
            The level of the intervals, 0.95 by default.
        covariance : bool
            Give the covariance matrix of the rows in place of the table.

        Returns
        -------
        DataFrame or xarray.Dataset
            The `estimate`, `se`, `lower` and `upper` of each row, or of each cell of a grid.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.dynamic_occupancy().model())
        >>> fit.equilibrium_occupancy({"cover": 50, "mink": ["no", "yes"]}).round(2)
           estimate    se  lower  upper
        0      0.56  0.06   0.44   0.67
        1      0.29  0.04   0.22   0.37
        """
        return self._in_rows("equilibrium_occupancy", locals())

    def cumulative_detection(
        self,
        newdata: NewData = None,
        *,
        visits: int | Sequence[int] | None = None,
        by: By = None,
        population: bool = False,
        missing: OnGaps = None,
        columns: Columns = None,
        level: float = 0.95,
        covariance: bool = False,
    ) -> Table:
        """Estimate the chance of at least one detection in a number of visits to a site.

        Like `detection`, it is for an occupied site, or in a model of abundance for one animal. The
        visits are all like the row's, unless the formula has the factor `visit`. Then they are the
        study's first visits, in turn.

        Parameters
        ----------
        newdata : DataFrame, mapping or xarray.Dataset, optional
            The covariate values to estimate at, or a grid of them for a map. By default, each
            distinct value in the data.
        visits : int or list of int, optional
            The numbers of visits. By default, each up to that of the study.
        by : str or list of str, optional
            Covariates or design variables, such as ``"time"``, by which to split the rows.
        population : bool
            Set the random effects to 0, which gives a typical group.
        missing : {"error", "nan"}, optional
            Refuse a gap in `newdata`, or give NaN there. By default only a grid may have gaps.
        columns : str or list of str, optional
            Columns of `newdata` to carry into the result, such as coordinates.
        level : float
            The level of the intervals, 0.95 by default.
        covariance : bool
            Give the covariance matrix of the rows in place of the table.

        Returns
        -------
        DataFrame or xarray.Dataset
            The `estimate`, `se`, `lower` and `upper` of each row, or of each cell of a grid.

        Examples
        --------
        How many nights at 10 °C does it take to find newts that are there?

        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.occupancy().model())
        >>> fit.cumulative_detection({"temperature": 10}, visits=[1, 3, 6]).round(2)
                    estimate    se  lower  upper
        row visits
        0   1           0.32  0.03   0.27   0.38
            3           0.69  0.04   0.61   0.76
            6           0.91  0.02   0.85   0.94
        """
        return self._in_rows("cumulative_detection", locals())

    def mean_abundance(
        self,
        newdata: NewData = None,
        *,
        by: By = None,
        population: bool = False,
        missing: OnGaps = None,
        columns: Columns = None,
        level: float = 0.95,
        covariance: bool = False,
    ) -> Table:
        """Estimate the expected number of animals at a site, with any extra zeros.

        It is for N-mixture and Royle-Nichols models. In a zero-inflated one it is
        ``abundance * (1 - zero_inflation)``, since the parameter `abundance` leaves the extra zeros
        out. In any other it is `abundance`, so it can be averaged over models with different
        mixtures. In an open N-mixture model it is that of the first season.

        Parameters
        ----------
        newdata : DataFrame, mapping or xarray.Dataset, optional
            The covariate values to estimate at, or a grid of them for a map. By default, each
            distinct value in the data.
        by : str or list of str, optional
            Covariates or design variables, such as ``"time"``, by which to split the rows.
        population : bool
            Set the random effects to 0, which gives a typical group.
        missing : {"error", "nan"}, optional
            Refuse a gap in `newdata`, or give NaN there. By default only a grid may have gaps.
        columns : str or list of str, optional
            Columns of `newdata` to carry into the result, such as coordinates.
        level : float
            The level of the intervals, 0.95 by default.
        covariance : bool
            Give the covariance matrix of the rows in place of the table.

        Returns
        -------
        DataFrame or xarray.Dataset
            The `estimate`, `se`, `lower` and `upper` of each row, or of each cell of a grid.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.nmixture().model())
        >>> fit.mean_abundance({"crop": ["cereal", "fallow"], "hedge": 50}).round(1)
           estimate   se  lower  upper
        0       2.0  0.2    1.7    2.3
        1       4.6  0.3    3.9    5.3
        """
        return self._in_rows("mean_abundance", locals())

    def nest_success(
        self,
        newdata: NewData = None,
        *,
        period: int | None = None,
        by: By = None,
        population: bool = False,
        missing: OnGaps = None,
        columns: Columns = None,
        level: float = 0.95,
        covariance: bool = False,
    ) -> Table:
        """Estimate the chance that a nest survives its nesting period, in a nest-survival model.

        It is the product of daily survival over that many days, in which `Age` and `Time` advance.
        The period starts at an `Age` of 0, and has a row for each `Time` from which it fits into
        the season, unless `newdata` gives them for its first day.

        Parameters
        ----------
        newdata : DataFrame, mapping or xarray.Dataset, optional
            The covariate values to estimate at, or a grid of them for a map. By default, each
            distinct value in the data.
        period : int, optional
            The days for which a nest has to survive. By default the model's own `period`.
        by : str or list of str, optional
            Covariates or design variables, such as ``"time"``, by which to split the rows.
        population : bool
            Set the random effects to 0, which gives a typical group.
        missing : {"error", "nan"}, optional
            Refuse a gap in `newdata`, or give NaN there. By default only a grid may have gaps.
        columns : str or list of str, optional
            Columns of `newdata` to carry into the result, such as coordinates.
        level : float
            The level of the intervals, 0.95 by default.
        covariance : bool
            Give the covariance matrix of the rows in place of the table.

        Returns
        -------
        DataFrame or xarray.Dataset
            The `estimate`, `se`, `lower` and `upper` of each row, or of each cell of a grid.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.nest_survival().model())
        >>> fit.nest_success({"cover": [20, 80]}, period=28).round(2)
           estimate    se  lower  upper
        0      0.21  0.04   0.13   0.30
        1      0.44  0.06   0.33   0.55
        """
        return self._in_rows("nest_success", locals())

    def _in_rows(self, name: str, given: dict[str, Any]) -> Table:
        return self._fitted.quantity(name, **arguments(given))

    def density(
        self,
        *,
        by: str | None = None,
        area: Areas = None,
        groups: bool = False,
        available: bool = False,
        level: float = 0.95,
        covariance: bool = False,
    ) -> pd.DataFrame:
        """Estimate the number of animals in a unit of area, by distance sampling or from detectors.

        From counts in bands it is the mean of the model's density over the area that was surveyed,
        with the model's own variance. From exact distances it is Horvitz and Thompson's estimate,
        whose variance includes that of the encounter rate among transects. For the density at given
        covariates, or a map, see `predict`.

        In `scr` it is the mean of the model's density over the mask, in each session. Under the
        conditional likelihood it is Horvitz and Thompson's estimate, with a Poisson catch.

        Parameters
        ----------
        by : str, optional
            A covariate of the transects, with at most 50 values, whose strata are estimated apart.
            With exact distances, it may also be a covariate of the sightings, such as sex. In `scr`
            it names the `classes`, or under the conditional likelihood any covariate of animals.
        area : float, mapping or str, optional
            The area of each stratum, in the model's `area_unit`: a mapping from the strata, or the
            name of a column. A last row, "total", is then for them all, and weights each by its
            area. `Sightings` may hold their own. In `scr` it is the area that the density is per:
            a unit such as ``"km2"``, or a number in the model's `area_unit`.
        groups : bool
            Count groups. By default, where their sizes are known, animals are counted.
        available : bool
            With repeat visits, count only the animals that are available on a mean visit. By
            default all count that use the plots.
        level : float
            The level of the intervals, 0.95 by default.
        covariance : bool
            Give the covariance matrix of the rows in place of the table.

        Returns
        -------
        DataFrame
            The `estimate`, `se`, `lower` and `upper` for each stratum, and their `unit`.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.distance().model())
        >>> fit.density(by="habitat")["unit"].tolist()
        ['per ha', 'per ha']
        """
        given = _used(area=area, groups=groups, available=available)
        return self._fitted.quantity("density", level, by=by, covariance=covariance, **given)

    def abundance(
        self,
        *,
        by: str | None = None,
        area: Areas = None,
        groups: bool = False,
        available: bool = False,
        region: object = None,
        polygon: object = None,
        realized: bool = False,
        level: float = 0.95,
        covariance: bool = False,
    ) -> pd.DataFrame:
        """Estimate the number of animals on each occasion or in each period, from captures.

        In CJS, multistate and multievent models it is Horvitz and Thompson's estimate: each animal
        caught stands for 1 / detection animals. That assumes that unmarked animals are as easy to
        catch as marked ones, and leaves out the first occasion and unobservable states. The robust
        design gives the number present in each period, and a Jolly-Seber model the expected number
        on each occasion. For counts at sites, see `total_abundance`, which an open N-mixture model
        gives by this name too.

        In distance sampling it is `density` times an area, and `by` names the transects' strata.

        In `closed` it is the size of the population. With the full likelihood, `fit_mle` gives it a
        profile interval, and `by` must make the model's groups.

        In `scr` it is the expected number of activity centres in each session's mask, or in a
        region: the integral of density. `by` is as for `density`.

        Parameters
        ----------
        by : str, optional
            A covariate with one value for each animal, and at most 50 values, whose groups are
            estimated apart. In a Jolly-Seber model it must be one that makes the model's groups.
        area : float, mapping or str, optional
            In distance sampling, the area of the region in the model's `area_unit`. With `by`, a
            mapping from the strata or the name of a column, which adds a row "total". By default
            the area that was surveyed, or that which `Sightings` hold. In `scr`, an area that is
            taken to have the mask's mean density.
        groups, available : bool
            In distance sampling, as for `density`.
        region : DataFrame or path, optional
            In `scr`, the points of a square grid, like a mask's: `x`, `y` and the covariates of
            density. Each stands for its cell.
        polygon : DataFrame, array or shape, optional
            In `scr`, an outline in place of `region`: the `x` and `y` of its corners in order,
            GeoJSON, or a shape from shapely or GeoPandas. Any covariates are the mask's.
        realized : bool
            In `scr`, estimate the number that was really there, and not the mean of the process
            that placed them. It counts the animals that were caught, so its interval is narrower.
        level : float
            The level of the intervals, 0.95 by default.
        covariance : bool
            Give the covariance matrix of the rows in place of the table.

        Returns
        -------
        DataFrame
            The `estimate`, `se`, `lower` and `upper` at each time, by state or group if there are
            several.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.jolly_seber().model())
        >>> fit.abundance(by="sex").loc["F"].head(3).round()
              estimate   se  lower  upper
        time
        1         58.0  8.0   45.0   75.0
        2         97.0  7.0   84.0  113.0
        3        104.0  8.0   90.0  120.0
        """
        given = _used(area=area, groups=groups, available=available)
        given |= _used(region=region, polygon=polygon, realized=realized)
        return self._fitted.quantity("abundance", level, by=by, covariance=covariance, **given)

    def effective_area(
        self, *, by: str | None = None, level: float = 0.95, covariance: bool = False
    ) -> pd.DataFrame:
        """Estimate the effective sampling area of the detectors, in spatial capture-recapture.

        It is the integral over the mask of the chance that an animal is ever detected, averaged
        over the population. Where density is even, the expected catch is density times this area.

        Parameters
        ----------
        by : str, optional
            The model's `classes`, or under the conditional likelihood any covariate of animals.
        level : float
            The level of the intervals, 0.95 by default.
        covariance : bool
            Give the covariance matrix of the rows in place of the table.

        Returns
        -------
        DataFrame
            The `estimate`, `se`, `lower` and `upper` for each session, and their `unit`.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.scr().model())
        >>> list(fit.effective_area())
        ['estimate', 'se', 'lower', 'upper', 'unit']
        """
        return self._fitted.quantity("effective_area", level, by=by, covariance=covariance)

    def density_surface(self, *, level: float = 0.95) -> pd.DataFrame:
        """Estimate the density at each point of the mask, in spatial capture-recapture.

        It is the model's expected density, which varies only as its formula does.
        ``plot("density_surface")`` draws it, and `predict` gives it anywhere else.

        Parameters
        ----------
        level : float
            The level of the intervals, 0.95 by default.

        Returns
        -------
        DataFrame
            For each session and point, its `x` and `y`, and the `estimate`, `se`, `lower`, `upper`
            and `unit`.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.scr().model())
        >>> list(fit.density_surface())
        ['x', 'y', 'estimate', 'se', 'lower', 'upper', 'unit']
        """
        check_level(level)
        return self._fitted.problem.result_table("density_surface")(self._fitted, level)

    def activity_centers(self, *, by_point: bool = False) -> pd.DataFrame:
        """Estimate where each caught animal has its activity centre, in spatial capture-recapture.

        This is `state_probs` with its labels and coordinates: given the animal's record, at the
        estimates or averaged over a posterior. ``plot("activity_centers")`` draws it. The spread is
        that of our knowledge of the centre, and not the size of a home range.

        Parameters
        ----------
        by_point : bool
            Give each animal's whole map, in place of its mean and spread.

        Returns
        -------
        DataFrame
            For each session and animal, the mean `x` and `y` and their standard deviations `x_sd`
            and `y_sd`. With `by_point`, a row for each point of the mask too, with its `x`, `y`
            and `probability`.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.scr().model())
        >>> list(fit.activity_centers())
        ['x', 'y', 'x_sd', 'y_sd']
        """
        return self._fitted.problem.result_table("activity_centers")(self._fitted, by_point)

    def growth_rate(
        self, *, by: str | None = None, level: float = 0.95, covariance: bool = False
    ) -> pd.DataFrame:
        """Estimate the factor by which the population changes from each time to the next.

        It is that of `abundance` over all states, per unit of time, or in a dynamic occupancy model
        that of `occupancy_by_season`. 1 is no change.

        In `pradel` it is ``predict("growth")`` in each interval.

        Parameters
        ----------
        by : str, optional
            A covariate with one value for each animal or site, and at most 50 values, whose groups
            are estimated apart. In a Jolly-Seber model it must be one that makes the model's
            groups.
        level : float
            The level of the intervals, 0.95 by default.
        covariance : bool
            Give the covariance matrix of the rows in place of the table.

        Returns
        -------
        DataFrame
            The `estimate`, `se`, `lower` and `upper` for each interval, which has the label of its
            start.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.dynamic_occupancy().model())
        >>> fit.growth_rate().round(2)
                estimate    se  lower  upper
        season
        2019        0.85  0.03   0.79   0.91
        2020        0.91  0.02   0.87   0.96
        2021        0.95  0.02   0.92   0.98
        2022        0.97  0.01   0.95   0.99
        """
        return self._fitted.quantity("growth_rate", level, by=by, covariance=covariance)

    def prevalence(
        self, *, by: str | None = None, level: float = 0.95, covariance: bool = False
    ) -> pd.DataFrame:
        """Estimate each state's share of the animals, in a multistate or multievent model.

        The shares are those of `abundance`, so they allow for states that differ in detection, and
        leave out the first occasion and unobservable states.

        Parameters
        ----------
        by : str, optional
            A covariate with one value for each animal, and at most 50 values, whose groups are
            estimated apart.
        level : float
            The level of the intervals, 0.95 by default.
        covariance : bool
            Give the covariance matrix of the rows in place of the table.

        Returns
        -------
        DataFrame
            The `estimate`, `se`, `lower` and `upper` for each occasion and state.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.multistate().model())
        >>> fit.prevalence().loc[2023].round(2)
               estimate    se  lower  upper
        state
        coast      0.46  0.02   0.41   0.51
        fen        0.21  0.03   0.17   0.27
        lake       0.33  0.02   0.28   0.38
        """
        return self._fitted.quantity("prevalence", level, by=by, covariance=covariance)

    def superpopulation(
        self, *, by: str | None = None, level: float = 0.95, covariance: bool = False
    ) -> pd.DataFrame:
        """Estimate the number of animals that were ever present, in a Jolly-Seber model.

        It counts those that were there on at least one occasion, whether seen or not.

        Parameters
        ----------
        by : str, optional
            One of the covariates that make the model's groups, to give a result for each of its
            values. By default each group has its own.
        level : float
            The level of the intervals, 0.95 by default.
        covariance : bool
            Give the covariance matrix of the rows in place of the table.

        Returns
        -------
        DataFrame
            The `estimate`, `se`, `lower` and `upper` for each group.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.jolly_seber().model())
        >>> fit.superpopulation().round()
             estimate    se  lower  upper
        sex
        F       285.0  15.0  259.0  320.0
        M       435.0  14.0  411.0  468.0
        """
        return self._fitted.quantity("superpopulation", level, by=by, covariance=covariance)

    def recruits(
        self, *, by: str | None = None, level: float = 0.95, covariance: bool = False
    ) -> pd.DataFrame:
        """Estimate the number of animals that are new on each occasion, in a Jolly-Seber model.

        On the first occasion, these are all that are present.

        Parameters
        ----------
        by : str, optional
            One of the covariates that make the model's groups, to give a result for each of its
            values. By default each group has its own.
        level : float
            The level of the intervals, 0.95 by default.
        covariance : bool
            Give the covariance matrix of the rows in place of the table.

        Returns
        -------
        DataFrame
            The `estimate`, `se`, `lower` and `upper` of the expected number, for each group and
            occasion.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.jolly_seber().model())
        >>> fit.recruits().loc["F"].head(3).round()
              estimate   se  lower  upper
        time
        1         58.0  8.0   45.0   75.0
        2         64.0  6.0   53.0   77.0
        3         49.0  3.0   42.0   56.0
        """
        return self._fitted.quantity("recruits", level, by=by, covariance=covariance)

    def stopover_duration(
        self, *, by: str | None = None, level: float = 0.95, covariance: bool = False
    ) -> pd.DataFrame:
        """Estimate the mean number of occasions that an animal stays, in a Jolly-Seber model.

        Only the occasions of the study count, so a stay that outlasts the study is cut short.

        Parameters
        ----------
        by : str, optional
            One of the covariates that make the model's groups, to give a result for each of its
            values. By default each group has its own.
        level : float
            The level of the intervals, 0.95 by default.
        covariance : bool
            Give the covariance matrix of the rows in place of the table.

        Returns
        -------
        DataFrame
            The `estimate`, `se`, `lower` and `upper` for each group.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.jolly_seber().model())
        >>> fit.stopover_duration().round(1)
             estimate   se  lower  upper
        sex
        F         2.1  0.1    1.9    2.4
        M         3.3  0.2    3.0    3.6
        """
        return self._fitted.quantity("stopover_duration", level, by=by, covariance=covariance)

    def occupancy_by_season(
        self, *, by: str | None = None, level: float = 0.95, covariance: bool = False
    ) -> pd.DataFrame:
        """Estimate the probability of occupancy in each season, in a dynamic occupancy model.

        It is projected from the first season by colonization and persistence, or by the transitions
        of a multistate model, and averaged over the sites' covariates. `occupied_sites` gives the
        number occupied among these very sites, given their records.

        Parameters
        ----------
        by : str, optional
            A covariate with one value for each site, and at most 50 values, whose groups are
            estimated apart.
        level : float
            The level of the intervals, 0.95 by default.
        covariance : bool
            Give the covariance matrix of the rows in place of the table.

        Returns
        -------
        DataFrame
            The `estimate`, `se`, `lower` and `upper` for each season.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.dynamic_occupancy().model())
        >>> fit.occupancy_by_season().round(2)
                estimate    se  lower  upper
        season
        2019        0.65  0.04   0.58   0.72
        2020        0.55  0.03   0.50   0.60
        2021        0.50  0.03   0.45   0.55
        2022        0.48  0.03   0.42   0.53
        2023        0.46  0.03   0.40   0.52
        """
        return self._fitted.quantity("occupancy_by_season", level, by=by, covariance=covariance)

    def occupancy_by_state(
        self, *, by: str | None = None, level: float = 0.95, covariance: bool = False
    ) -> pd.DataFrame:
        """Estimate the share of sites in each state, in `multistate_occupancy` or `hmm`.

        It is projected from the first season by the transitions, and averaged over the sites'
        covariates. `sites_by_state` gives the numbers among these very sites, given their records.

        Parameters
        ----------
        by : str, optional
            A covariate with one value for each site, and at most 50 values, whose groups are
            estimated apart.
        level : float
            The level of the intervals, 0.95 by default.
        covariance : bool
            Give the covariance matrix of the rows in place of the table.

        Returns
        -------
        DataFrame
            The `estimate`, `se`, `lower` and `upper` for each state, in each season if there are
            several.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.multistate_occupancy().model())
        >>> fit.occupancy_by_state().loc[2024, "estimate"].round(2).tolist()
        [0.39, 0.26, 0.35]
        """
        return self._fitted.quantity("occupancy_by_state", level, by=by, covariance=covariance)

    def sites_by_state(
        self, *, by: str | None = None, level: float = 0.95, seed: int = 0, covariance: bool = False
    ) -> pd.DataFrame:
        """Estimate how many of the surveyed sites are in each state, given their records.

        It is for `multistate_occupancy`, and `hmm` for surveys. Its error includes the uncertainty
        of the parameters and that of each site's state.

        Parameters
        ----------
        by : str, optional
            A covariate with one value for each site, and at most 50 values, whose groups are
            estimated apart.
        level : float
            The level of the intervals, 0.95 by default.
        seed : int
            For a posterior, the seed of the draws of the hidden states.
        covariance : bool
            Give the covariance matrix of the rows in place of the table.

        Returns
        -------
        DataFrame
            The `estimate`, `se`, `lower` and `upper` for each state, in each season if there are
            several. `sites` counts the sites in all states, without those that lack a covariate.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.multistate_occupancy().model())
        >>> fit.sites_by_state().loc[2024, "estimate"].round().tolist()
        [72.0, 56.0, 72.0]
        """
        return self._fitted.quantity(
            "sites_by_state", level, by=by, seed=seed, covariance=covariance
        )

    def occupied_units(
        self, *, by: str | None = None, level: float = 0.95, seed: int = 0, covariance: bool = False
    ) -> pd.DataFrame:
        """Estimate how many of the surveyed units are used, in a multiscale occupancy model.

        It is given their records. Its error includes the uncertainty of the parameters, and that of
        the states of the sites and their units.

        Parameters
        ----------
        by : str, optional
            A covariate with one value for each site, and at most 50 values, whose groups are
            estimated apart.
        level : float
            The level of the intervals, 0.95 by default.
        seed : int
            For a posterior, the seed of the draws of the hidden states.
        covariance : bool
            Give the covariance matrix of the rows in place of the table.

        Returns
        -------
        DataFrame
            The `estimate`, `se`, `lower` and `upper`. `units` counts the units in the total, which
            are those with a survey.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.multiscale_occupancy().model())
        >>> fit.occupied_units()[["estimate", "units"]].round().to_numpy().tolist()
        [[198.0, 750.0]]
        """
        return self._fitted.quantity(
            "occupied_units", level, by=by, seed=seed, covariance=covariance
        )

    def unit_occupancy(
        self,
        newdata: NewData = None,
        *,
        by: By = None,
        population: bool = False,
        missing: OnGaps = None,
        columns: Columns = None,
        level: float = 0.95,
        covariance: bool = False,
    ) -> Table:
        """Estimate the chance that the species uses a unit, in a multiscale occupancy model.

        It is ``occupancy * availability``, the occupancy at the smaller scale.

        Parameters
        ----------
        newdata : DataFrame, mapping or xarray.Dataset, optional
            The covariate values to estimate at, or a grid of them for a map. By default, each
            distinct value in the data.
        by : str or list of str, optional
            Covariates or design variables, such as ``"time"``, by which to split the rows.
        population : bool
            Set the random effects to 0, which gives a typical group.
        missing : {"error", "nan"}, optional
            Refuse a gap in `newdata`, or give NaN there. By default only a grid may have gaps.
        columns : str or list of str, optional
            Columns of `newdata` to carry into the result, such as coordinates.
        level : float
            The level of the intervals, 0.95 by default.
        covariance : bool
            Give the covariance matrix of the rows in place of the table.

        Returns
        -------
        DataFrame or xarray.Dataset
            The `estimate`, `se`, `lower` and `upper` of each row, or of each cell of a grid.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.multiscale_occupancy().model())
        >>> fit.unit_occupancy({"calcium": 30, "volume": [1, 2]})["estimate"].round(2).tolist()
        [0.23, 0.42]
        """
        return self._in_rows("unit_occupancy", locals())

    def turnover(
        self, *, by: str | None = None, level: float = 0.95, covariance: bool = False
    ) -> pd.DataFrame:
        """Estimate the probability that an occupied site was empty the season before.

        It is for dynamic occupancy models, and is taken over the sites' covariates.

        Parameters
        ----------
        by : str, optional
            A covariate with one value for each site, and at most 50 values, whose groups are
            estimated apart.
        level : float
            The level of the intervals, 0.95 by default.
        covariance : bool
            Give the covariance matrix of the rows in place of the table.

        Returns
        -------
        DataFrame
            The `estimate`, `se`, `lower` and `upper` for each season after the first.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.dynamic_occupancy().model())
        >>> fit.turnover().round(2)
                estimate    se  lower  upper
        season
        2020        0.09  0.02   0.05   0.14
        2021        0.14  0.02   0.10   0.19
        2022        0.16  0.02   0.12   0.21
        2023        0.17  0.02   0.13   0.22
        """
        return self._fitted.quantity("turnover", level, by=by, covariance=covariance)

    def occupied_sites(
        self, *, by: str | None = None, level: float = 0.95, seed: int = 0, covariance: bool = False
    ) -> pd.DataFrame:
        """Estimate how many of the surveyed sites are occupied, given their records.

        This is the finite-sample estimate. Its error includes the uncertainty of the parameters and
        that of each site's state.

        Parameters
        ----------
        by : str, optional
            A covariate with one value for each site, and at most 50 values, whose groups are
            estimated apart.
        level : float
            The level of the intervals, 0.95 by default.
        seed : int
            For a posterior, the seed of the draws of the sites' states.
        covariance : bool
            Give the covariance matrix of the rows in place of the table.

        Returns
        -------
        DataFrame
            The `estimate`, `se`, `lower` and `upper`, for each season if there are several. `sites`
            counts the sites in the total, which leaves out those that lack a covariate.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.occupancy().model())
        >>> fit.occupied_sites(by="fish").round()
              estimate   se  lower  upper  sites
        fish
        no       106.0  4.0  101.0  116.0  167.0
        yes       31.0  2.0   29.0   38.0   83.0
        """
        return self._fitted.quantity(
            "occupied_sites", level, by=by, seed=seed, covariance=covariance
        )

    def total_abundance(
        self, *, by: str | None = None, level: float = 0.95, seed: int = 0, covariance: bool = False
    ) -> pd.DataFrame:
        """Estimate how many animals are at the surveyed sites in all, given their records.

        It is for N-mixture and Royle-Nichols models, and an open one has a row for each season. Its
        error includes the uncertainty of the parameters and that of each site's abundance.

        Parameters
        ----------
        by : str, optional
            A covariate with one value for each site, and at most 50 values, whose groups are
            estimated apart.
        level : float
            The level of the intervals, 0.95 by default.
        seed : int
            For a posterior, the seed of the draws of the sites' abundances.
        covariance : bool
            Give the covariance matrix of the rows in place of the table.

        Returns
        -------
        DataFrame
            The `estimate`, `se`, `lower` and `upper`. `sites` counts the sites in the total, which
            leaves out those that lack a covariate.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.nmixture().model())
        >>> fit.total_abundance().round()
           estimate    se  lower  upper  sites
        0     613.0  27.0  570.0  675.0  200.0
        """
        return self._fitted.quantity(
            "total_abundance", level, by=by, seed=seed, covariance=covariance
        )

    def by_species(
        self, *, by: str | None = None, level: float = 0.95, covariance: bool = False
    ) -> pd.DataFrame:
        """Estimate each species' probabilities, in a community model or one of co-occurrence.

        They are its occupancy and detection, or with several seasons its colonization, persistence
        and detection. Each is averaged over the species' sites, seasons and visits. Where species
        interact, the occupancy is marginal, and is averaged over all the surveyed sites.

        Parameters
        ----------
        by : str, optional
            A covariate with one value for each row of the data, and at most 50 values, whose groups
            are estimated apart.
        level : float
            The level of the intervals, 0.95 by default.
        covariance : bool
            Give the covariance matrix of the rows in place of the table.

        Returns
        -------
        DataFrame
            The `estimate`, `se`, `lower` and `upper` of each probability of each species.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.community_occupancy().model(occupancy="~1"))
        >>> fit.by_species().head(3).round(2)
                             estimate    se  lower  upper
        parameter species
        occupancy blackcap       0.32  0.05   0.23   0.43
                  bullfinch      0.43  0.05   0.33   0.54
                  chaffinch      0.30  0.05   0.21   0.41
        """
        return self._fitted.quantity("by_species", level, by=by, covariance=covariance)

    def richness(
        self, *, by: str | None = None, level: float = 0.95, seed: int = 0, covariance: bool = False
    ) -> pd.DataFrame:
        """Estimate the number of species at each site, given the records, in a community model.

        It counts the species that have a row at the site, and with `unseen_species` also those that
        were never detected. It averages over 1,000 draws of the parameters: the posterior's, or
        those of a point estimate's normal approximation.

        Parameters
        ----------
        by : str, optional
            A covariate whose groups are counted apart, such as the species' guild.
        level : float
            The level of the intervals, 0.95 by default.
        seed : int
            The seed of the draws.
        covariance : bool
            Give the covariance matrix of the rows in place of the table.

        Returns
        -------
        DataFrame
            The `estimate`, `se`, `lower` and `upper` for each site and season. `species` is how
            many have a row there, and `observed` how many were detected, which is NaN if there was
            no visit.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.community_occupancy().model(occupancy="~1"))
        >>> fit.richness()[["estimate", "observed"]].head(3).round()
              estimate  observed
        site
        C01        6.0       5.0
        C02        4.0       3.0
        C03        7.0       6.0
        """
        return self._fitted.quantity("richness", level, by=by, seed=seed, covariance=covariance)

    def community_size(
        self, *, level: float = 0.95, seed: int = 0, covariance: bool = False
    ) -> pd.DataFrame:
        """Estimate the number of species, seen or not, in a community model with `unseen_species`.

        It counts all that could occur at sites like these, even those that are at none of them. A
        point estimate divides the number seen by the chance that a species is seen, and has
        log-normal limits for the number never seen. A posterior draws that number.

        Parameters
        ----------
        level : float
            The level of the interval, 0.95 by default.
        seed : int
            For a posterior, the seed of the draws of the number never seen.
        covariance : bool
            Give the covariance matrix of the rows in place of the table.

        Returns
        -------
        DataFrame
            The `estimate`, `se`, `lower` and `upper`, beside the number `observed`.

        Examples
        --------
        >>> import ecojax as ej
        >>> ej.fit_mle(ej.datasets.unseen_species().model()).community_size().round()
           estimate   se  lower  upper  observed
        0      52.0  2.0   50.0   61.0      49.0
        """
        return self._fitted.quantity("community_size", level, seed=seed, covariance=covariance)

    def marginal_occupancy(
        self,
        newdata: NewData = None,
        *,
        by: By = None,
        population: bool = False,
        missing: OnGaps = None,
        columns: Columns = None,
        level: float = 0.95,
        covariance: bool = False,
    ) -> Table:
        """Estimate each species' chance of occupying a site, in a model of co-occurrence.

        It allows for the other species being present or not. ``predict("occupancy")`` is the chance
        where they are all absent.

        Parameters
        ----------
        newdata : DataFrame, mapping or xarray.Dataset, optional
            The covariate values to estimate at, or a grid of them for a map. By default, each
            distinct value in the data. Each row is taken for every species, unless a column
            `species` names one.
        by : str or list of str, optional
            Covariates of the sites by which to split the rows.
        population : bool
            Set the random effects to 0, which gives a typical group.
        missing : {"error", "nan"}, optional
            Refuse a gap in `newdata`, or give NaN there. By default only a grid may have gaps.
        columns : str or list of str, optional
            Columns of `newdata` to carry into the result, such as coordinates.
        level : float
            The level of the intervals, 0.95 by default.
        covariance : bool
            Give the covariance matrix of the rows in place of the table.

        Returns
        -------
        DataFrame or xarray.Dataset
            The `estimate`, `se`, `lower` and `upper` of each row, or of each cell of a grid.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.cooccurrence().model())
        >>> fit.marginal_occupancy({"forest": 0.5}).round(2)
                     estimate    se  lower  upper
        row species
        0   fox          0.56  0.02   0.52   0.61
            lynx         0.41  0.03   0.36   0.47
            marten       0.48  0.03   0.43   0.53
        """
        return self._in_rows("marginal_occupancy", locals())

    def conditional_occupancy(
        self,
        newdata: NewData = None,
        *,
        given: object = None,
        by: By = None,
        population: bool = False,
        missing: OnGaps = None,
        columns: Columns = None,
        level: float = 0.95,
        covariance: bool = False,
    ) -> Table:
        """Estimate a species' chance of occupying a site where others are present or absent.

        It is for models of co-occurrence. The species that are not given may be present or not.

        Parameters
        ----------
        newdata : DataFrame, mapping or xarray.Dataset, optional
            The covariate values to estimate at, or a grid of them for a map. By default, each
            distinct value in the data. Each row is taken for every species, unless a column
            `species` names one.
        given : str, mapping or list, optional
            A species, which is taken as absent and as present, or one condition, such as
            ``{"fox": True, "lynx": False}`` or "fox present, lynx absent", or a list of those. By
            default each other species in turn, unless `newdata` has a column `given`.
        by : str or list of str, optional
            Covariates of the sites by which to split the rows.
        population : bool
            Set the random effects to 0, which gives a typical group.
        missing : {"error", "nan"}, optional
            Refuse a gap in `newdata`, or give NaN there. By default only a grid may have gaps.
        columns : str or list of str, optional
            Columns of `newdata` to carry into the result, such as coordinates.
        level : float
            The level of the intervals, 0.95 by default.
        covariance : bool
            Give the covariance matrix of the rows in place of the table.

        Returns
        -------
        DataFrame or xarray.Dataset
            The `estimate`, `se`, `lower` and `upper` of each row, or of each cell of a grid.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.cooccurrence().model())
        >>> fit.conditional_occupancy({"forest": 0.5, "species": "fox"}, given="lynx").round(2)
                          estimate    se  lower  upper
        row given
        0   lynx absent       0.63  0.03   0.57   0.70
            lynx present      0.46  0.04   0.39   0.54
        """
        return self._in_rows("conditional_occupancy", locals())


def arguments(given: dict[str, Any]) -> dict[str, Any]:
    """A method's arguments by name, from its `locals()`."""
    return {name: value for name, value in given.items() if name != "self"}


def _used(**options: object) -> dict[str, Any]:
    """Those that are not at their default, of the options that only some families take."""
    return {key: one for key, one in options.items() if one is not None and one is not False}
