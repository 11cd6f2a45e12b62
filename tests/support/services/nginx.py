"""The files of deploy/, with only their folders and ports changed, and a real nginx on them."""

import os
import re
import shutil
import socket
import subprocess
from contextlib import contextmanager
from pathlib import Path

from tests.support.logs import require, save
from tests.support.services.bucket_servers import free_port
from tests.support.streaming import until

DEPLOY = Path(__file__).parents[3] / "deploy"


def program(name):
    found = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")
    require(found, f"{name} is not installed")
    return found


class Deployment:
    def __init__(self, root):
        self.root = root
        self.ports = {port: free_port() for port in (443, 8080, 8081, 8082, 8090)}
        self.url, self.log = f"https://127.0.0.1:{self.ports[443]}", root / "log/prebid/events.log"
        self.config = self.install("ftbi.toml")
        save(self.log, "")

    def install(self, name, text=None):
        text = (text or (DEPLOY / name).read_text()).replace("listen 443", "listen 127.0.0.1:443")
        text = re.sub(r"(?<=127\.0\.0\.1:)\d+", lambda port: str(self.ports[int(port[0])]), text)
        text = re.sub(r"(?:/var)?/(?=(etc|lib|log|run|opt|backups)/)", f"{self.root}/", text)
        return save(self.root / name, text)

    def nginx_command(self, site=None):
        (tls := self.root / "etc/ftbi/tls").mkdir(parents=True)
        request = "req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=test"
        files = "-keyout", tls / "privkey.pem", "-out", tls / "fullchain.pem"
        subprocess.run([program("openssl"), *request.split(), *files], check=True)
        kinds = "client_body", "proxy", "fastcgi", "uwsgi", "scgi"
        main = (
            f"{'user root;' * (os.geteuid() == 0)} daemon off; pid run/nginx.pid; events {{}}"
            f"http {{ {''.join(f'{kind}_temp_path run/{kind};' for kind in kinds)}"
            f"access_log off; include {site or self.install('nginx/ftbi.conf')}; }}"
        )
        (self.root / "run").mkdir()
        config = save(self.root / "nginx.conf", main)
        return [program("nginx"), "-p", self.root, "-e", "stderr", "-c", config]

    @contextmanager
    def nginx(self, site=None):
        def is_listening():
            with socket.socket() as client:
                return not client.connect_ex(("127.0.0.1", self.ports[443]))

        with subprocess.Popen(self.nginx_command(site)) as process:
            try:
                until(is_listening, process)
                yield
            finally:
                process.terminate()

    def rotate_log(self):
        """As the user who runs the tests, and not the two that the file names."""
        config = self.install("nginx/logrotate.conf")
        config.write_text(config.read_text().replace(" www-data ftbi", ""))
        config.chmod(0o644)
        state = self.root / "logrotate.state"
        subprocess.run([program("logrotate"), "--force", "--state", state, config], check=True)
