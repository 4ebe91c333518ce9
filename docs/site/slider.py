"""The site has no kernel behind it. So there, `interact` draws a slider's pictures beforehand."""

import inspect

import ipywidgets
import numpy as np
from IPython.display import HTML, display
from IPython.utils.capture import capture_output

_ON_INPUT = (
    "const all = this.closest('div').querySelectorAll('img');"
    "all.forEach((each, k) => each.style.display = k == this.value ? '' : 'none');"
    "this.nextElementSibling.value = all[this.value].dataset.value"
)


def _interact(**slider):
    ((name, (low, high, step)),) = slider.items()
    values = np.arange(low, high + step / 2, step).round(9) + 0

    def show_all(draw):
        first = np.abs(values - inspect.signature(draw).parameters[name].default).argmin()
        pictures = []
        for k, value in enumerate(values):
            with capture_output() as drawn:
                draw(value)
            pictures.append(
                f'<img alt="{name} = {value:g}" data-value="{value:g}" '
                f'style="display: {"" if k == first else "none"}" '
                f'src="data:image/png;base64,{drawn.outputs[0].data["image/png"]}">'
            )
        control = (
            f'<label>{name} <input type="range" max="{len(values) - 1}" value="{first}" '
            f'oninput="{_ON_INPUT}"> <output>{values[first]:g}</output></label>'
        )
        display(HTML(f"<div><p>{control}</p>{''.join(pictures)}</div>"))

    return show_all


ipywidgets.interact = _interact
