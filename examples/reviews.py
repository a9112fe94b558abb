"""Made-up reviews and prompts that ask for their sentiment, for the examples about prompts."""

import itertools
import random
from collections.abc import Callable

PROMPTS = {
    "bare": "{}",
    "label": "Review: {}\nSentiment:",
    "question": "Is this review positive or negative? {}",
    "question last": "{}\nIs this review positive or negative?",
    "options": "Review: {}\nWhat is the sentiment?\nOPTIONS:\n- positive\n- negative",
    "liked": "{}\nDid the writer like it?",
    "again": "{}\nWould the writer come back? Answer yes or no.",
    "good or bad": "A customer wrote: {}\nWas it good or bad?",
    "careful": "Mind the word 'not'. Positive or negative: {}",
    "role": "You are a critic. Give your verdict on this: {}",
    "mood": "{}\nHow does the writer feel?",
    "example": "Review: Loved it. Sentiment: positive\nReview: {} Sentiment:",
}
VERDICTS = dict.fromkeys(["positive", "yes", "good", "happy"], True)
VERDICTS |= dict.fromkeys(["negative", "no", "bad", "sad"], False)


def reviews(count: int) -> list[tuple[str, bool]]:
    """Made-up reviews, and whether each is positive."""
    things = ["food", "room", "service", "film", "coffee", "tour", "concert", "book"]
    words = {
        True: ["good", "pleasant", "excellent", "memorable", "worth the price", "a delight"],
        False: ["bad", "dull", "dreadful", "forgettable", "overpriced", "a let-down"],
    }
    forms = {
        "The {} was {}.": True,
        "The {} was not {}.": False,
        "I had my doubts, but the {} was {}.": True,
        "Nobody could call the {} {}.": False,
        "My friend disagrees, yet to me the {} was {}.": True,
        "They said the {} would be {}. They were wrong.": False,
    }
    made = [
        (form.format(thing, word), kind == plain)
        for thing, (form, plain), kind in itertools.product(things, forms.items(), words)
        for word in words[kind]
    ]
    return random.Random(0).sample(made, count)


def is_answer_right(answer: str, is_positive: bool) -> bool:
    words = answer.lower().replace(".", " ").split()
    return bool(words) and VERDICTS.get(words[0]) == is_positive


def judge(name: str) -> Callable[[str, list[tuple[str, bool]]], list[bool]]:
    """A batched `score` that asks a model from Hugging Face. It needs Transformers."""
    import torch
    from transformers import AutoModelForSeq2SeqLM, AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(name)
    model = AutoModelForSeq2SeqLM.from_pretrained(name)

    @torch.no_grad()
    def is_right(prompt: str, batch: list[tuple[str, bool]]) -> list[bool]:
        texts = [prompt.format(review) for review, _ in batch]
        tokens = tokenizer(texts, padding=True, return_tensors="pt")
        words = model.generate(**tokens, max_new_tokens=1)
        answers = tokenizer.batch_decode(words, skip_special_tokens=True)
        return [is_answer_right(a, label) for a, (_, label) in zip(answers, batch, strict=True)]

    return is_right
