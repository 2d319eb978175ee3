"""Sphinx's settings for the site: the Markdown pages, and a page for each public name, from its docstring."""

project = "torch_lot"
root_doc = "docs/index"
include_patterns = ["*.md", "docs/**"]
myst_heading_anchors = 3
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
templates_path = ["templates"]
exclude_patterns = ["docs/templates"]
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
        "RunningOTLoss": "forward, fit, map, reset",
        "Alignment": "map",
        "OTPlanSampler": "sample_plan, sample_plan_with_labels, get_map, sample_map, sample_trajectory",
        "Plan": "shape, T, __matmul__, barycenter, map, sample, to_dense",
        "LowRankPlan": "q, r, g",
    }
}
