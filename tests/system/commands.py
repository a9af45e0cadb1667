import subprocess

from lab import FECTUN


def attempt(*arguments, **options):
    return subprocess.run(
        [FECTUN, *map(str, arguments)], capture_output=True, text=True, input="", **options
    )


def failure(*arguments, **options):
    result = attempt(*arguments, **options)
    assert result.returncode in (1, 2) and not result.stdout
    return result.stderr
