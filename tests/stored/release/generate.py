"""Writes this folder from a released command: python3 generate.py PATH/TO/tapeflow. These files are of 4739f9e."""

import re
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent


def run(*arguments):
    return subprocess.run([sys.argv[1], *arguments], check=True, capture_output=True, text=True).stdout


def spellings(command):
    """The command alone, and with each spelling of each flag and each of its choices."""
    yield command
    for entry in re.split(r"\n(?=  -\w|      --)", run(command, "-h").split("\nExample")[0])[1:]:
        usage = re.match(r" *(?:(-\w), )?(--[\w-]+)( ?\[)?( ?=?<)?", entry)
        short, long, is_optional, has_value = usage.groups()
        listed = dict(re.findall(r"\[(alias|possible values)(?:es)?: (.*?)\]", " ".join(entry.split())))
        values = [f"={value}" for value in listed.get("possible values", "VALUE").split(", ") if has_value]
        for flag in filter(None, [short, long, *listed.get("alias", "").split(", ")]):
            for value in values + ([""] if is_optional or not has_value else []):
                yield f"{command} {flag}{value}"


def blocks():
    """A line for each block type with its ports, and for each parameter with its values and its default."""
    for entry in run("blocks", "--markdown").split("\n## ")[1:]:
        name, ports = re.findall(r"`(.*?)`", entry)[:2]
        yield f"{name}\t{ports}"
        for parameter in re.findall(r"(?m)^\| `(\w+)` \| (.*?) \| (.*?) \|", entry):
            yield "\t".join([name, *parameter])


commands = [name for name in re.findall(r"(?m)^  (\w+)  ", run("-h")) if name != "help"]
(HERE / "commands.txt").write_text("-V\n--version\n" + "".join(f"{line}\n" for it in commands for line in spellings(it)))
(HERE / "blocks.tsv").write_text("".join(f"{line}\n" for line in blocks()))
(HERE / "graphs").mkdir(exist_ok=True)
for name in re.findall(r"(?m)^\S+", run("formats")):
    (HERE / "graphs" / f"{name}.play.toml").write_text(run("graph", name))
    (HERE / "graphs" / f"{name}.record.toml").write_text(run("graph", name, "--record"))
