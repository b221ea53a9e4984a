import shutil
import subprocess
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

from blindrx.service import parse_config, read_config_file

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"


def output_of(program, *words):
    if not shutil.which(program):
        pytest.skip(f"needs {program}")
    done = subprocess.run([program, *words], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_hadolint_finds_nothing():
    assert output_of("hadolint", ROOT / "Dockerfile") == ""


def test_compose_mounts_files_that_exist_and_publishes_only_on_loopback():
    services = yaml.safe_load(output_of("docker-compose", "-f", DEPLOY / "compose.yaml", "config"))[
        "services"
    ]
    assert services.keys() == {"radio", "receiver", "prometheus", "grafana"}
    for service in yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"].values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
        mounts = [volume.split(":")[0] for volume in service.get("volumes", ()) if volume.startswith(".")]
        assert all((DEPLOY / mount).exists() for mount in mounts)


def test_the_kubernetes_objects_fit_their_schemas():
    objects = list(yaml.safe_load_all(output_of("kubectl", "kustomize", DEPLOY / "kubernetes")))
    assert [each["kind"] for each in objects] == ["ConfigMap", "Service", "StatefulSet"]
    for each in objects:
        kubernetes_validate.validate(each, "1.33", strict=True)
    objects[-1]["spec"]["replica"] = 2
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(objects[-1], "1.33", strict=True)


def test_the_pods_run_each_stream_once():
    spec = yaml.safe_load((DEPLOY / "kubernetes/statefulset.yaml").read_text())["spec"]
    shard = spec["template"]["spec"]["containers"][0]["env"][-1]["value"]
    values = read_config_file(DEPLOY / "kubernetes/streams.toml")
    pods = [shard.replace("$(POD_NAME)", f"blindrx-{n}") for n in range(spec["replicas"])]
    shares = [[stream.name for stream in parse_config(values | {"shard": pod}).streams] for pod in pods]
    assert shares == [["beacon", "payload"], ["backhaul"]]


def test_systemd_accepts_the_unit_and_the_service_its_config(tmp_path):
    unit = tmp_path / "blindrx.service"
    unit.write_text(
        (DEPLOY / "systemd/blindrx.service").read_text().replace("/opt/blindrx/bin/blindrx", "/bin/true")
    )
    assert (
        parse_config(read_config_file(DEPLOY / "systemd/station.toml")).streams[0].settings.rigctl == "4532"
    )
    output_of("systemd-analyze", "verify", "--recursive-errors=no", unit)
