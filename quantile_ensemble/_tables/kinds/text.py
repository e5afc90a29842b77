"""Columns of sentences. Words are hashed, and a text that repeats is a category."""

import hashlib
import re
from dataclasses import dataclass, field, replace
from typing import Self, cast

import numpy as np

from quantile_ensemble._maths.sampling import some_of
from quantile_ensemble._tables.cells import MARKERS, Cells
from quantile_ensemble._tables.kinds.base import ColumnEncoder, EncodingOptions
from quantile_ensemble._tables.kinds.categories import Categories
from quantile_ensemble._tables.kinds.category_encoder import CategoryEncoder
from quantile_ensemble._tables.kinds.ngrams import Projection
from quantile_ensemble._typing import FloatArray, Rows

# Fewer distinct texts are categories, whatever they say.
_MIN_TEXTS = 20
# So are names of a few words, unless this share of the rows hold one that is rare.
_RARE_SHARE, _RARE_ROWS = 0.1, 5
# With this share of known texts in its rows, a column is kept as any categories are.
_RECURRING_SHARE = 0.75
_PHRASE_WORDS, _SENTENCE_WORDS = 3, 5
# In a script without spaces, two characters count as a word.
_UNSPACED = r"\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u9fff"
_TOKEN = re.compile(rf"[{_UNSPACED}]{{1,2}}|[^\s|;,{_UNSPACED}]+")
# It has two letters, and is no key, address or path.
_WORD = re.compile(rf"[{_UNSPACED}]{{2}}|(?!.*[\d@/\\_]).*[^\W\d].*[^\W\d].*")


@dataclass(frozen=True)
class Text(Categories):
    """Categories that are known by a digest, and a projection of the text besides."""

    projection: Projection | None = field(default=None, compare=False)
    # It stands for the projection when schemas are compared.
    checksum: str = ""

    @property
    def kind(self) -> str:
        """The word for this kind in ``schema_``."""
        return "text"

    @property
    def width(self) -> int:
        """The number of components."""
        return 0 if self.projection is None else self.projection.axes.shape[1]

    @classmethod
    def recognize(cls, cells: Cells) -> "tuple[Text, FloatArray] | None":
        """Read would-be categories as text, if they are many phrases or sentences."""
        if cells.is_categorical or cells.is_typed or not _are_texts(cells):
            return None
        known = {_digest(text) for text in cells.texts if text not in MARKERS}
        self = cls(tuple(sorted(known)))
        return self, self.read(cells, [])

    def read(self, cells: Cells, warnings: list[str]) -> FloatArray:
        """Return the code of each text as a category."""
        known = {digest: code for code, digest in enumerate(self.categories)}
        codes = [
            np.nan if text in MARKERS else known.get(_digest(text), len(known))
            for text in cells.texts
        ]
        return np.array(codes, dtype=np.float64)[cells.distinct.codes]

    def expand(self, cells: Cells) -> FloatArray:
        """Return the components, which are zero for a missing text."""
        places = cast(Projection, self.projection).transform(_texts(cells))
        return places[cells.distinct.codes]

    def with_projection(self, cells: Cells, units: Rows) -> tuple[Self, FloatArray]:
        """Learn the components, and return those that each row would get as a new one.

        ``units`` numbers the sets of rows that a split never parts.
        """
        # Sorted, so that the order of the rows makes no difference. "" comes first.
        texts, codes = np.unique(
            np.array(["", *_texts(cells)], object), return_inverse=True
        )
        codes = codes[1:][cells.distinct.codes]
        projection, held_out = Projection.fit(texts[1:].tolist())
        places = np.vstack([np.zeros(held_out.shape[1]), held_out])
        # Without one unit, the projection would still have seen a text of several.
        n_units = np.bincount(np.unique(codes * len(units) + units) // len(units))
        recurring = np.flatnonzero(n_units > 1)
        places[recurring] = projection.transform(texts[recurring].tolist())
        checksum = hashlib.sha256(projection.axes.tobytes()).hexdigest()
        return replace(self, projection=projection, checksum=checksum), places[codes]

    def make_encoder(
        self, values: FloatArray, options: EncodingOptions
    ) -> ColumnEncoder:
        """Return the encoder of the components and of the categories."""
        return TextEncoder(self, values, options)

    def describe(self) -> tuple[str, str]:
        """Return the format and the unit that ``schema_`` prints."""
        known = f", {len(self.categories)} known" if self.categories else ""
        return f"{self.width} components{known}", ""


class TextEncoder(CategoryEncoder):
    """Gives the components as they are, and encodes the texts that repeat."""

    has_optional_numbers = True

    def __init__(
        self, text: Text, values: FloatArray, options: EncodingOptions
    ) -> None:
        super().__init__(text.categories, text.min_rows, values, options)
        self.number_names = [f"_svd{i}" for i in range(text.width)]
        is_known = self.is_known[self._codes(values)] & (values < len(text.categories))
        self.is_optional = bool(is_known.mean() < _RECURRING_SHARE)


def _texts(cells: Cells) -> list[str]:
    return ["" if text in MARKERS else text for text in cells.texts]


def _digest(text: str) -> str:
    encoded = text.encode(errors="surrogatepass")
    return "#" + hashlib.blake2b(encoded, digest_size=6).hexdigest()


def _are_texts(cells: Cells) -> bool:
    """Tell language from keys, from people's names and from ordinary categories."""
    present = [i for i, text in enumerate(cells.texts) if text not in MARKERS]
    if len({cells.texts[i] for i in present}) < _MIN_TEXTS:
        return False
    few = some_of(present, 200).tolist()
    phrases = [_words(cells.distinct.spellings[i][:1000]) for i in few]
    if len(set(phrases) - {()}) < 2:  # As in "Sales order number 17".
        return False
    if np.median([len(words) for words in phrases]) >= _SENTENCE_WORDS:
        return True
    # Two words with capitals are more likely someone's name.
    is_phrase = [
        len(words) >= _PHRASE_WORDS or (len(words) == 2 and words[1].islower())
        for words in phrases
    ]
    counts = cells.counts[present]
    rare_share = counts[counts < _RARE_ROWS].sum() / counts.sum()
    return bool(np.mean(is_phrase) > 0.25 and rare_share > _RARE_SHARE)


def _words(cell: str) -> tuple[str, ...]:
    """Return a cell's words, or none if it is mostly something else."""
    tokens = _TOKEN.findall(cell)
    words = tuple(token for token in tokens if _WORD.fullmatch(token))
    return words if 2 * len(words) >= len(tokens) else ()
