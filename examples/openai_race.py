"""Race prompts through any server that speaks OpenAI's API, such as vLLM or Ollama.

    python examples/openai_race.py http://127.0.0.1:11434/v1 llama3.2

It needs `pip install openai`, and takes the key from OPENAI_API_KEY if the server wants one. Stop
it, edit a prompt and run it again: only what is new gets paid for.
"""

import argparse
import asyncio
import math
import os

import openai
from reviews import PROMPTS, is_answer_right, reviews

import torchdewa

INSTRUCTION = "Answer with one word: positive or negative."


async def main(address: str, model: str, count: int, checkpoint: str) -> None:
    key = os.environ.get("OPENAI_API_KEY", "none")
    # The client itself waits and tries again after a 429.
    async with openai.AsyncOpenAI(base_url=address, api_key=key, max_retries=5) as client:

        async def is_right(prompt: str, example: tuple[str, bool]) -> bool | float:
            review, is_positive = example
            try:
                reply = await client.chat.completions.create(
                    model=model,
                    messages=[
                        {"role": "system", "content": INSTRUCTION},
                        {"role": "user", "content": prompt.format(review)},
                    ],
                    temperature=0,
                )
            except openai.RateLimitError:
                return math.nan  # This says nothing about the prompt, and a NaN is tried again.
            return is_answer_right(reply.choices[0].message.content or "", is_positive)

        race = torchdewa.Race(
            PROMPTS,
            reviews(count),
            is_right,
            maximize=True,
            error_score=0,  # A request that the server refuses counts as a wrong answer.
            workers=8,
            checkpoint=checkpoint,
        )
        await race.run_async()
    print(race.leaderboard(), race, sep="\n\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("address", help="the API's base URL")
    parser.add_argument("model", help="the name of a model on that server")
    parser.add_argument("--count", type=int, default=500, help="the reviews, up to 576")
    parser.add_argument("--checkpoint", default="race.db", help="the file that keeps the scores")
    asyncio.run(main(**vars(parser.parse_args())))
