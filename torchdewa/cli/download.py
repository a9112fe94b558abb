"""Fetch HPO-B's archive (261 MB) into a cache, and print its path."""

import argparse
import sys

from ..readers.download import SHA256, URL, download_hpob


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--cache", metavar="FOLDER", help="where it goes ($TORCHDEWA_CACHE, or the user's cache)")
    add("--url", default=URL, help="another address for the archive")
    add("--sha256", default=SHA256, help="another checksum for it")


def run(options: argparse.Namespace) -> None:
    shown = sys.stderr.isatty()
    print(download_hpob(options.cache, url=options.url, sha256=options.sha256, progress=shown))
