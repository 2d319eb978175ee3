"""Sphinx's settings for the reference: a page for each public name, from its docstring."""

project = "torch_lot"
extensions = ["sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
templates_path = ["templates"]
exclude_patterns = ["templates"]
default_role = "code"
napoleon_custom_sections = ["Shape"]
autodoc_typehints = "none"

# A class has other members without an underscore, which are for the package alone.
OPERATOR = "shape, dtype, device, T, __matmul__, to_dense"
autosummary_context = {
    "public_members": {
        **dict.fromkeys(["LowRankOTLoss", "SinkhornLoss", "LowRankGWLoss"], "forward, solve"),
        **dict.fromkeys(["DenseCost", "FactoredCost", "LazyCost"], OPERATOR),
        "SamplesLoss": "forward",
        "OTPlanSampler": "sample_plan, sample_plan_with_labels",
        "Plan": "shape, T, __matmul__, barycenter, map, sample, to_dense",
        "LowRankPlan": "q, r, g",
    }
}
