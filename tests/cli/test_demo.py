import re
import signal
import subprocess
import sys

import psutil

from tests.support import needs


def test_the_installed_wheel_s_demo_restarts_what_ages_and_cleans_up_on_ctrl_c(tmp_path):
    site, scratch = tmp_path / "site", tmp_path / "scratch"
    scratch.mkdir()
    install = "pip install --quiet --no-deps --no-build-isolation --target"
    subprocess.run([sys.executable, "-m", *install.split(), site, needs.ROOT], check=True)
    environment = {"PYTHONPATH": str(site), "TMPDIR": str(scratch)}
    command = [site / "bin" / "rejuv", "demo", "--port", "0", "--seconds", "200"]
    with subprocess.Popen(
        command, cwd=scratch, env=environment, stdout=subprocess.PIPE, text=True
    ) as demo:
        output = ""
        try:
            for line in demo.stdout:
                output += line
                if output.count("and says why") == 2 and "Score" in output:
                    break
            children = psutil.Process(demo.pid).children(recursive=True)
        finally:
            demo.send_signal(signal.SIGINT)
        output += demo.stdout.read()

    assert demo.returncode == 0, output
    assert re.search(r"http://127\.0\.0\.1:\d+/metrics", output)
    assert re.search(r"restart leaky workers.*\n +memory_bytes .* MiB", output), output
    assert re.search(r"restart wearing workers.*\n.*\n?.*wear-out", output), output
    assert re.search(r"Score: cost \d+ with rejuv, \d+ without", output), output
    table = {name: row.split() for name, row in re.findall(r"^(\w+)((?: +\d+){5})", output, re.M)}
    crashes, restarts, cost, crashes_without, cost_without = map(int, table["all"])
    assert restarts >= 2 and crashes_without > 0 and table["healthy"] == ["0"] * 5
    assert (cost, cost_without) == (10 * crashes + restarts, 10 * crashes_without)
    assert len(children) > 5
    assert not any(child.is_running() for child in children)
    assert list(scratch.iterdir()) == []
