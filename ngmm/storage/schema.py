"""What a file may hold: the name and fields of each record, and the class that takes them.

The stored names are the format, and outlive any class or attribute. docs/saving.md says which line
to change for which change of the code.
"""

from ngmm.storage.records import Record

RESULTS = {
    "NGMMResults": Record(
        "results.results:NGMMResults",
        "estimate encoder posteriors spreads data",
        added={"null_spaces": None, "checks": None, "booleans": None, "linearity": ()},
    ),
    "LatentResults": Record(
        "proficiency.results:LatentResults", "calibration population encoder data"
    ),
}

FAMILIES = {
    "gaussian": Record("families.continuous:Gaussian"),
    "gamma": Record("families.continuous:Gamma"),
    "inverse_gaussian": Record("families.continuous:InverseGaussian"),
    "binomial": Record("families.discrete:Binomial"),
    "poisson": Record("families.discrete:Poisson"),
    "negative_binomial": Record("families.negative_binomial:NegativeBinomial", "fixed_dispersion"),
    "nbinom1": Record("families.negative_binomial:LinearNegativeBinomial", "fixed_dispersion"),
    "beta": Record("families.beta:Beta"),
    "beta_binomial": Record("families.beta:BetaBinomial"),
    "lognormal": Record("families.lognormal:LogNormal"),
    "student_t": Record("families.student:StudentT", "df"),
    "tweedie": Record("families.tweedie:Tweedie", "power"),
    "ordinal": Record("families.ordinal:Ordinal", "categories=_categories cuts=_cuts"),
}

PARTS = {
    # How data become arrays
    "Encoder": Record("formula.encoder:Encoder", "plan dropped notes"),
    "Plan": Record(
        "formula.plan:Plan",
        "formula dot missing arguments response fixed networks random groupings offsets",
        added={"parts": {}, "processes": {}, "priors": {}, "means": (), "learned": ()},
    ),
    "GroupMean": Record(
        "formula.encodings.group_means:GroupMean",
        "name variable grouping values",
        omitted="elsewhere",
    ),
    "PartPlan": Record("formula.plan:PartPlan", "argument formula fixed offsets"),
    "Effects": Record(
        "formula.plan:RandomEncoding", "group correlated block", added={"part": "main"}
    ),
    "Response": Record(
        "formula.encodings.response:ResponseEncoding", "name support outcomes total"
    ),
    "LinearColumns": Record("formula.encodings.linear:LinearEncoding", "variables products"),
    "Part": Record("formula.encodings.linear:CodedVariable", "variable suffixes coding"),
    "Inputs": Record(
        "formula.encodings.inputs:NetworkEncoding",
        "spec variables image_shape image_is_bytes",
        added={"by": None},
    ),
    "Multiplier": Record("formula.encodings.multiplier:Multiplier", "variable level centre spread"),
    "Grouping": Record("formula.encodings.groups:Grouping", "variables labels members"),
    "Variable": Record(
        "formula.values.variables:Variable",
        "expression kind column_kinds memory suffixes levels",
        added={"date_ticks": True},
    ),
    "Layout": Record(
        "formula.design:Layout",
        "fixed_names fixed_columns networks random groups",
        added={"parts": {}, "categories": 0, "processes": {}, "priors": {}, "learned": ()},
    ),
    "ProcessSpec": Record(
        "formula.design:ProcessSpec", "kind label group axes nu sphere visits arms is_date"
    ),
    "Coordinates": Record(
        "formula.encodings.coordinates:CoordinateEncoding", "spec variables origin"
    ),
    "PartSpec": Record("formula.design:PartSpec", "argument fixed_names fixed_columns"),
    "NetworkSpec": Record(
        "formula.design:NetworkSpec",
        "label numeric categorical levels image columns options",
        added={"part": "main", "by": ()},
    ),
    "RandomSpec": Record(
        "formula.design:RandomSpec", "group names correlated network", added={"part": "main"}
    ),
    # What was asked, and what was found
    "Settings": Record(
        "fitting.estimate:Settings",
        "method reml training seed",
        omitted="networks",
        added={"cov_type": "model"},
    ),
    "Training": Record(
        "fitting.training:Training",
        "trainer epochs learning_rate batch_size penalty ensemble rows_per_group device",
    ),
    "ODE": Record("likelihood.methods:ODE", "steps solver truncation bounds"),
    "Quadrature": Record("likelihood.methods:Quadrature", "nodes adaptive"),
    "Estimate": Record(
        "fitting.estimate:Estimate",
        "solution settings names coefficients covariance satterthwaite=degrees nobs singular",
        added={"parts": {}, "enlargement": None},
    ),
    "LinearEstimate": Record(
        "fitting.estimate:LinearEstimate", "names coefficients covariance degrees"
    ),
    "Solution": Record(
        "fitting.estimate:Solution",
        "model params covariance loglik error method trainer converged edf network_edf "
        "trace notes doubts",
        added={"linear_covariance": None},
    ),
    "Satterthwaite": Record("fitting.degrees:Satterthwaite", "slopes covariance"),
    "KenwardRoger": Record("fitting.degrees:KenwardRoger", "slopes covariance unadjusted"),
    "BellMcCaffrey": Record(
        "fitting.degrees:BellMcCaffrey", "own shared factor", added={"unmeasured": None}
    ),
    "ClusterCount": Record(
        "fitting.degrees:ClusterCount", "count factor", added={"unmeasured": None}
    ),
    # Priors
    "Process": Record(
        "priors.process:Process",
        "kind nu is_nu_free sphere axes spacing extent exact neighbours largest",
    ),
    "Visits": Record("priors.visits:Visits", "kind visits"),
    "Descent": Record("priors.pedigree:Descent", "parents generation inbreeding"),
    "DenseCovariance": Record("priors.known:DenseCovariance", "root"),
    "KnownPrecision": Record("priors.known:KnownPrecision", "diagonal pairs between"),
    "Leroux": Record("priors.neighbours:Leroux", "pairs"),
    "ByArm": Record("priors.visits:ByArm", "within arms"),
    "Learned": Record("priors.learned:Learned", "count centre level"),
    "Centre": Record("priors.centre:Centre", "averaging knots scales weights seen names share"),
    "Averaging": Record(
        "priors.centre:Averaging", "columns floor least centre spread noise low high"
    ),
    # Terms
    "Model": Record(
        "terms.model:Model",
        "layout family unit linear networks random",
        added={"parts": {}, "priors": {}, "folded": None},
    ),
    "Linear": Record("terms.linear:Linear", "whitening"),
    "RandomLinear": Record("terms.linear:RandomLinear", "whitening correlated"),
    "Constant": Record("terms.placeholders:Constant", "free"),
    "SmoothEnsemble": Record("terms.smooth.ensemble:Ensemble", "members rotations"),
    "SmoothNetwork": Record(
        "terms.smooth.network:Network",
        "columns blocks layers rank bias scale straight",
        added={"reach": 0.0, "trend": None},
    ),
    "Product": Record("terms.smooth.product:Product", "first second bends"),
    "Margin": Record("terms.smooth.product:Margin", "columns means spread curve"),
    "Layers": Record("terms.smooth.layers:Layers", "columns hidden outputs activation"),
    "Radial": Record("terms.smooth.radial:Radial", "columns low high centres mixing roughness"),
    "SmoothColumns": Record("terms.smooth.inputs:Columns", "scaler level_frequencies=shares"),
    "Scaler": Record("terms.smooth.scaling:Scaler", "centre spread low high flagged"),
    "DeepEnsemble": Record("terms.deep.ensemble:Ensemble", "blueprint members mixing shift"),
    "Enlargement": Record("terms.enlargement:Enlargement", "place large replaced"),
    "Blueprint": Record(
        "terms.deep.blueprint:Blueprint", "architecture encoding", omitted="template"
    ),
    "Architecture": Record(
        "terms.deep.builtin:Architecture", "net outputs hidden activation channels heads tasks"
    ),
    "DeepEncoding": Record(
        "terms.deep.encoding:Encoding",
        "scaler knots level_frequencies=shares image_shape pixel_mean pixel_sd",
    ),
    # Posteriors, where the rows are left out
    "StoredPosteriors": Record(
        "prediction.effects.stored:StoredPosteriors",
        "factors exact=tabulated precision=precision_terms",
    ),
    "MixedPosteriors": Record(
        "prediction.effects.mixed:MixedPosteriors", "within log_weights prior"
    ),
    "StoredFactor": Record(
        "prediction.effects.stored:StoredFactor", "size groups mean covariance directions"
    ),
    "ExactPosteriors": Record(
        "prediction.effects.tabulated:ExactPosteriors", "univariate multivariate outer"
    ),
    "UnivariatePosteriors": Record(
        "prediction.effects.tabulated:UnivariatePosteriors", "groups axes densities"
    ),
    "MultivariatePosteriors": Record(
        "prediction.effects.tabulated:MultivariatePosteriors",
        "groups source marginals=effect_densities parents",
    ),
    "LogSplines": Record("prediction.numerics.logsplines:LogSplines", "sizes edges coefficients"),
    "PosteriorGrids": Record(
        "prediction.effects.grids:PosteriorGrids", "centre root order weights"
    ),
    "JointPrecision": Record("prediction.effects.precision:JointPrecision", "codes vectors values"),
    "Sites": Record(
        "prediction.effects.correlated:Sites", "codes coordinates count loadings curvature slope"
    ),
    "NullSpace": Record("prediction.estimability:NullSpace", "basis slack"),
    # Latent proficiency
    "Calibration": Record(
        "proficiency.calibration:Calibration",
        "estimate items estimated errors full variance",
        added={"null_spaces": None},
    ),
    "Population": Record(
        "proficiency.calibration:Population", "students domains responses effects nodes notes"
    ),
    "Items": Record("proficiency.items:Items", "names domains domain steps difficulties"),
    "ByDomain": Record("proficiency.stacking:ByDomain", "whitening correlated domains"),
}
