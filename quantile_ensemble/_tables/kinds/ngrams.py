"""Texts as a few numbers: a truncated SVD of their hashed character n-grams."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array
from sklearn.feature_extraction.text import HashingVectorizer
from sklearn.preprocessing import normalize
from sklearn.utils.extmath import randomized_svd

from quantile_ensemble._tables.cells import factorize
from quantile_ensemble._typing import FloatArray, Rows

_HASHER = HashingVectorizer(
    analyzer="char_wb",
    ngram_range=(3, 4),
    n_features=2**20,
    lowercase=False,
    alternate_sign=False,
    norm=None,
)
_MAX_COMPONENTS, _TEXTS_PER_COMPONENT = 30, 4
# Only the most frequent n-grams are kept, which holds a pickle to 0.6 MB.
_MAX_NGRAMS, _MIN_TEXTS = 2**13, 2
# The most that is hashed at once, and so the most that the SVD learns from.
_MAX_CHARACTERS = 2_000_000
# Chinese and Japanese words are about two characters long, and have no spaces between.
_PAIR = re.compile(r"(?=([\u3040-\u9fff]{2})).")


@dataclass(frozen=True, eq=False)
class Projection:
    """The frequent hashes, their inverse document frequencies, and the SVD's axes."""

    hashes: Rows
    idf: FloatArray  # The last is that of all other hashes.
    saved_axes: np.ndarray  # In half precision, which halves a pickle.

    @cached_property
    def axes(self) -> FloatArray:
        """The axes, in a type that sparse products take."""
        return self.saved_axes.astype(np.float64)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "axes"}

    @classmethod
    def fit(cls, texts: Sequence[str]) -> tuple[Self, FloatArray]:
        """Learn from distinct texts, and project each as if it had been left out.

        An axis leans toward the texts that it was fitted to. They would get larger
        values than new texts do, and validation would not imitate use.
        """
        order = np.random.default_rng(0).permutation(len(texts))
        sample = np.sort(_batches(texts, order)[0])
        counts = _count_ngrams([texts[i] for i in sample])
        n_texts = np.bincount(counts.indices)
        hashes = np.flatnonzero(n_texts >= _MIN_TEXTS)
        frequent = np.argsort(-n_texts[hashes], kind="stable")[:_MAX_NGRAMS]
        hashes = np.sort(hashes[frequent])
        idf = 1 + np.log((1 + len(sample)) / (1 + np.r_[n_texts[hashes], 0]))
        rows = _tf_idf(counts, hashes, idf)

        size = min(_MAX_COMPONENTS, len(sample) // _TEXTS_PER_COMPONENT, len(hashes))
        lengths, axes = np.empty(0), np.empty((0, len(hashes)))
        if size:
            _, lengths, axes = randomized_svd(rows, size, n_iter=5, random_state=0)
        is_real = lengths > 1e-6
        self = cls(hashes, idf, np.ascontiguousarray(axes[is_real].T, np.float16))

        # An axis is a weighted sum of the texts, so a text's own term can be taken out.
        # Only its part outside all the axes counts: the rest merely turns them about.
        shared = rows * (n_texts[hashes] > _MIN_TEXTS)
        seen, places = rows @ axes[is_real].T, shared @ axes[is_real].T
        outside = (shared * rows).sum(axis=1) - (places * seen).sum(axis=1)
        own = np.clip(outside[:, None] / lengths[is_real] ** 2, 0, 1)
        held_out = np.empty((len(texts), self.axes.shape[1]))
        held_out[sample] = places - own * seen
        others = order[len(sample) :]
        held_out[others] = self.transform([texts[i] for i in others])
        return self, held_out

    def transform(self, texts: Sequence[str]) -> FloatArray:
        """Return each text's place on each axis."""
        places = np.empty((len(texts), self.axes.shape[1]))
        for batch in _batches(texts, np.arange(len(texts))):
            counts = _count_ngrams([texts[i] for i in batch])
            places[batch] = _tf_idf(counts, self.hashes, self.idf) @ self.axes
        return places


def _batches(texts: Sequence[str], order: Rows) -> list[Rows]:
    """Cut some positions up, so that each part's texts have a bounded length."""
    # A few huge texts must not be all that the SVD sees.
    lengths = np.minimum([len(texts[i]) for i in order], _MAX_CHARACTERS // 200)
    starts = np.flatnonzero(np.diff(np.cumsum(lengths) // _MAX_CHARACTERS)) + 1
    return np.split(order, starts) if len(order) else []


def _count_ngrams(texts: Sequence[str]) -> csr_array:
    """Count each text's hashes. To hash each word only once is many times faster."""
    split = [(t if t.isascii() else _PAIR.sub(r" \1 ", t)).split() for t in texts]
    words, codes = factorize(list(chain.from_iterable(split)))
    ends = np.cumsum([0, *map(len, split)])
    word_counts = csr_array(
        (np.ones(len(codes)), codes, ends), (len(texts), len(words))
    )
    hashed = _HASHER.transform(words or [""])[: len(words)]
    # The product needs working memory for each column, so it gets only those in use.
    hashes, columns = np.unique(hashed.indices, return_inverse=True)
    narrow = csr_array((hashed.data, columns, hashed.indptr), (len(words), len(hashes)))
    counts = (word_counts @ narrow).sorted_indices()
    return csr_array(
        (counts.data, hashes[counts.indices], counts.indptr),
        (len(texts), hashed.shape[1]),
    )


def _tf_idf(counts: csr_array, hashes: Rows, idf: FloatArray) -> csr_array:
    """Weigh the counts, scale each text to a length of one, and keep some hashes."""
    columns = hashes.searchsorted(counts.indices)
    columns[np.r_[hashes, -1][columns] != counts.indices] = len(hashes)
    weights = (1 + np.log(counts.data)) * idf[columns]
    weighted = normalize(
        csr_array((weights, counts.indices, counts.indptr), counts.shape)
    )
    shape = counts.shape[0], len(hashes) + 1
    return csr_array((weighted.data, columns, counts.indptr), shape)[:, :-1]
