"""An S3 server that fails on demand. As a script: faulty_s3.py ADDRESS PORT FOLDER

A file in the folder turns a fault on. Each request that meets the fault adds a dot to that file.
"""

import logging
import os
import sys
import time
from contextlib import suppress
from pathlib import Path

ERRORS = {
    "SlowDown": "503 Slow Down",
    "InternalError": "500 Internal Server Error",
    "AccessDenied": "403 Forbidden",
}
CLIENT = {
    "AWS_ACCESS_KEY_ID": "dummy-identity",
    "AWS_SECRET_ACCESS_KEY": "dummy-secret",
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    "no_proxy": "*",
}


def make_server(address, port, folder):
    """Return a server that has one bucket, "faulty". Beside the errors, a fault is "silence"."""
    from moto.server import DomainDispatcherApplication, create_backend_app
    from werkzeug import Client, Request, Response, serving

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    moto = DomainDispatcherApplication(create_backend_app)
    assert Client(moto).put("/faulty").status_code == 200

    def meets(fault):
        with suppress(FileNotFoundError), open(folder / fault, "r+") as file:
            file.seek(0, os.SEEK_END)
            return file.write(".")

    @Request.application
    def answer(request):
        if meets("silence"):
            while (folder / "silence").exists():
                time.sleep(0.02)
            return Response(status=500)
        for code, status in ERRORS.items():
            if meets(code):
                request.get_data()
                body = f"<Error><Code>{code}</Code><Message>{code}</Message></Error>"
                return Response(body, status)
        return moto

    return serving.make_server(address, port, answer, threaded=True)


if __name__ == "__main__":
    server = make_server(sys.argv[1], int(sys.argv[2]), Path(sys.argv[3]))
    print("Serving", flush=True)
    server.serve_forever()
