"""Who may see the pages: a browser on this machine that came by the printed address."""

import secrets
from dataclasses import dataclass, field

from flask import Flask, Response, request

HOST = "127.0.0.1"
HTTP_PORT = 80
UPLOAD_BYTES = 8 * 2**20
_HEADERS = {
    # The reports' drawings carry style attributes. No script is inline, and nothing comes from elsewhere.
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src data:; connect-src 'self'; form-action 'self'; frame-ancestors 'none'; base-uri 'none'",
    "Cache-Control": "no-store",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


def _secret() -> str:
    return secrets.token_urlsafe(32)


def _matches(given: str | None, secret: str) -> bool:
    return secrets.compare_digest((given or "").encode(errors="replace"), secret.encode())


@dataclass(frozen=True)
class Guard:
    port: int
    token: str = field(default_factory=_secret)
    cookie: str = field(default_factory=_secret)
    form_key: str = field(default_factory=_secret)  # in every form; another site cannot read it

    @property
    def address(self) -> str:
        return f"http://{self._with_port(HOST)}/?token={self.token}"

    def _with_port(self, host: str) -> str:
        """A browser leaves out HTTP's own port, and so does `request.host`."""
        return host if self.port == HTTP_PORT else f"{host}:{self.port}"

    @property
    def cookie_name(self) -> str:
        return f"rtalloc-{self.port}"  # a browser shares its cookies between ports

    def protect(self, app: Flask) -> None:
        app.config["MAX_CONTENT_LENGTH"] = UPLOAD_BYTES
        app.before_request(self._admit)
        app.after_request(self._add_headers)

    def _admit(self) -> Response | None:
        refusal = self._refusal()
        return None if refusal is None else Response(f"{refusal}\n", 403, mimetype="text/plain")

    def _refusal(self) -> str | None:
        if request.host not in (self._with_port(HOST), self._with_port("localhost")):
            return "This server does not answer to that name. Open the address that `rtalloc serve` printed."
        if request.headers.get("Origin") not in (None, f"http://{request.host}"):
            return "Another site may not use this server."
        if not _matches(request.args.get("token"), self.token):
            if not _matches(request.cookies.get(self.cookie_name), self.cookie):
                return "Open the address that `rtalloc serve` printed, with its token. Each start prints a new one."
            if request.headers.get("Sec-Fetch-Site") not in (None, "none", "same-origin"):
                return "Another site may not use this server."
        if request.method not in ("GET", "HEAD") and not _matches(request.form.get("form_key"), self.form_key):
            return "This form is not from a page of this server, and nothing was recorded. Load the page again."
        return None

    def _add_headers(self, response: Response) -> Response:
        response.headers.update(_HEADERS)
        if response.status_code != 403 and _matches(request.args.get("token"), self.token):
            response.set_cookie(self.cookie_name, self.cookie, httponly=True, samesite="Strict")
        return response
