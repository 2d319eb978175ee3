"""Features and word vectors from pretrained networks, which Hugging Face's client downloads and caches."""

import sys
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import interpolate
from tqdm import tqdm

IMAGE_MODEL = "facebook/dinov2-small"
WORD_MODELS = "distilbert/distilbert-base-uncased", "distilbert/distilgpt2"
IMAGE_SIZE, BATCH = 56, 250


def _load(kind: str, name: str) -> Any:
    try:
        import transformers
    except ImportError:
        sys.exit('--pretrained needs transformers: run `./run -m pip install ".[pretrained]"`')
    try:
        return getattr(transformers, kind).from_pretrained(name)
    except (OSError, ValueError) as error:
        sys.exit(f"--pretrained: cannot load {name!r} ({error})")


@torch.no_grad()
def image_features(images: Tensor, device: str) -> Tensor:
    """Of grey images `(n, height, width)` in [0, 1]."""
    model, found = _load("AutoModel", IMAGE_MODEL).to(device), []
    for batch in tqdm(images.split(BATCH), desc=IMAGE_MODEL):
        pixels = interpolate(batch[:, None].to(device), IMAGE_SIZE, mode="bilinear").expand(-1, 3, -1, -1)
        found.append(model((pixels - 0.45) / 0.225).pooler_output.cpu())
    return torch.cat(found)


def word_vectors(count: int) -> tuple[list[str], list[Tensor]]:
    """Common words that both models have as one token, and each model's own vectors for them."""
    first, second = (_load("AutoTokenizer", name).get_vocab() for name in WORD_MODELS)
    # GPT-2 marks the start of a word. The first model numbers its words from the commonest.
    second = {token[1:]: index for token, index in second.items() if token.startswith("\u0120")}
    words = sorted((word for word in first.keys() & second.keys() if word.isalpha() and len(word) > 2), key=first.get)
    tables = (_load("AutoModel", name).get_input_embeddings().weight.detach() for name in WORD_MODELS)
    pairs = zip(tables, (first, second), strict=True)
    return words[:count], [table[[rows[word] for word in words[:count]]] for table, rows in pairs]
