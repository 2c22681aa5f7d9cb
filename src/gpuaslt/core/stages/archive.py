"""Long-term cross-spectra: A <- A + sum_t m_t X_1t X_2t^*, under a young source's shares m (Welch, 1967).

Unlike the pool, this archive keeps every bin, so a review can search the whole region in it. The products of a frame
with the archive go to ../undelayed.py. A source that waits on that test has a fading archive, which never ends.
"""

from ..constants import Archiving, Product, Tuned
from ..cross import shared_cross
from ..model import Model
from ..state import State


def archive(model: Model, state: State) -> None:
    sizes = model.sizes
    state.products[: state.known + 1] = 0
    for entry, slot in state.living():
        archiving = state.step["archiving"][0, entry]
        if archiving == Archiving.BEGIN:
            state.archives[slot] = shared_cross(model, state, entry)
        elif archiving != Archiving.LEAVE and state.sources["llr"][slot] > 0:
            cross, earlier = shared_cross(model, state, entry), state.archives[slot]
            imaginary = cross.imag * earlier.imag
            products = {
                Product.IMAGINARY_PRODUCT: imaginary,
                Product.SQUARED_PRODUCT: imaginary**2,
                Product.REAL_PRODUCT: cross.real * earlier.real,
            }
            for kind, values in products.items():
                by_place = values.sum(axis=0).reshape(sizes.bands, sizes.band_bins).T
                state.products[entry, :, kind] = by_place.reshape(-1, sizes.columns).sum(axis=1)
            state.archives[slot] = cross + earlier * (Tuned.FADE_KEPT if archiving == Archiving.FADE else 1)
