"""Take patsy's design info, which does not pickle, apart into data and back."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import patsy


def info_state(info: patsy.DesignInfo) -> dict[str, Any]:
    factors = {
        factor.code: {
            "categories": about.categories,
            "num_columns": about.num_columns,
            "transforms": {name: dict(vars(t)) for name, t in about.state["transforms"].items()},
        }
        for factor, about in info.factor_infos.items()
    }
    terms = [
        {
            "factors": [factor.code for factor in term.factors],
            "subterms": [
                {
                    "factors": [factor.code for factor in subterm.factors],
                    "num_columns": subterm.num_columns,
                    "contrasts": {
                        factor.code: (contrast.matrix, contrast.column_suffixes)
                        for factor, contrast in subterm.contrast_matrices.items()
                    },
                }
                for subterm in subterms
            ],
        }
        for term, subterms in info.term_codings.items()
    ]
    return {"names": list(info.column_names), "factors": factors, "terms": terms}


def info_from_state(
    state: Mapping[str, Any], environment: patsy.EvalEnvironment
) -> patsy.DesignInfo:
    factors = {code: patsy.EvalFactor(code) for code in state["factors"]}
    infos = {}
    for code, stored in state["factors"].items():
        memory: dict[str, Any] = {}
        factors[code].memorize_passes_needed(memory, environment)
        for name, transform in memory["transforms"].items():
            vars(transform).clear()
            vars(transform).update(stored["transforms"][name])
        kind = "numerical" if stored["categories"] is None else "categorical"
        infos[factors[code]] = patsy.FactorInfo(
            factors[code], kind, memory, stored["num_columns"], stored["categories"]
        )
    codings = {
        patsy.Term([factors[code] for code in term["factors"]]): [
            patsy.SubtermInfo(
                [factors[code] for code in subterm["factors"]],
                {
                    factors[c]: patsy.ContrastMatrix(*pair)
                    for c, pair in subterm["contrasts"].items()
                },
                subterm["num_columns"],
            )
            for subterm in term["subterms"]
        ]
        for term in state["terms"]
    }
    return patsy.DesignInfo(state["names"], infos, OrderedDict(codings))
