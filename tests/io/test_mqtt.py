import socket
import subprocess

import pytest
from programs import Running, free_port, installed, refused, run, until


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    """Its address, and its certificate, which it has signed itself."""
    folder, port = tmp_path_factory.mktemp("broker"), free_port()
    request = (
        "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1 -keyout key -out pem"
    )
    subprocess.run([installed("openssl"), *request.split()], cwd=folder, check=True, capture_output=True)
    settings = f"user root\nallow_anonymous true\nlistener {port} 127.0.0.1\ncertfile pem\nkeyfile key\n"
    (folder / "conf").write_text(settings)

    def answers():
        with socket.socket() as link:
            return link.connect_ex(("127.0.0.1", port)) == 0

    with Running("-c", "conf", program=installed("mosquitto"), cwd=folder):
        until(answers)
        yield f"mqtts://127.0.0.1:{port}", folder / "pem"


def test_an_untrusted_certificate_is_named_and_an_authority_mends_it(broker, table):
    (url, certificate), track = broker, ["track", table.wav, *table.flags, "--backend", "numpy", "--publish"]
    for command in [*track, url], ["fuse", url, "--room", "5x4x3"]:
        said = refused(*command)
        assert "certificate" in said and "--mqtt-ca" in said
    assert "connected to the broker" in run(*track, url, "--mqtt-ca", certificate).stderr
    assert "PEM certificate" in refused(*track, url, "--mqtt-ca", table.wav)
