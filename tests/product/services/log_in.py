"""Logs in with Authlib: log_in.py ISSUER AUTHORITIES NAME PASSWORD. Prints the ID token's claims and the tokens."""

import json
import sys
from html.parser import HTMLParser
from typing import Any
from urllib.parse import urljoin

from authlib.common.security import generate_token
from authlib.integrations.requests_client import OAuth2Session
from authlib.jose import JsonWebKey, JsonWebToken
from authlib.oidc.core import CodeIDToken
from authlib.oidc.discovery import OpenIDProviderMetadata, get_well_known_url

CLIENT = "mcptt_client"
REDIRECT = "mcptt://organization_mcptt/cb"
SCOPE = "openid 3gpp:mc:ptt_service 3gpp:mc:ptt_key_management_service 3gpp:mc:video_service"
NARROWER_SCOPE = "openid 3gpp:mc:ptt_service"


class Form(HTMLParser):
    """A page's form, as a browser would post it."""

    def __init__(self, page: str) -> None:
        super().__init__()
        self.action = ""
        self.fields: dict[str, str] = {}
        self.feed(page)

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        given = {name: value or "" for name, value in attrs}
        if tag == "form":
            self.action = given["action"]
        elif tag == "input":
            self.fields[given["name"]] = given.get("value", "")


def validated(tokens: Any, keys: Any, issuer: str, nonce: str | None) -> Any:
    """The claims of the ID token, once Authlib has checked them and its signature."""
    claims = JsonWebToken(["RS256"]).decode(
        tokens["id_token"],
        keys,
        claims_cls=CodeIDToken,
        claims_options={"iss": {"essential": True, "value": issuer}, "aud": {"essential": True, "value": CLIENT}},
        claims_params={"nonce": nonce, "client_id": CLIENT, "access_token": tokens["access_token"]},
    )
    claims.validate(leeway=30)
    return claims


def main(issuer: str, authorities: str, name: str, password: str) -> None:
    session = OAuth2Session(CLIENT, scope=SCOPE, redirect_uri=REDIRECT, code_challenge_method="S256")
    session.verify, session.trust_env = authorities, False

    def fetch(url: str) -> Any:
        response = session.get(url, withhold_token=True)
        response.raise_for_status()
        return response

    provider = OpenIDProviderMetadata(fetch(get_well_known_url(issuer, external=True)).json())
    provider.validate()
    keys = JsonWebKey.import_key_set(fetch(provider["jwks_uri"]).json())

    verifier, nonce = generate_token(48), generate_token(20)
    url, state = session.create_authorization_url(
        provider["authorization_endpoint"], code_verifier=verifier, nonce=nonce, acr_values="3gpp:acr:password"
    )
    form = Form(fetch(url).text)
    fields = form.fields | {"username": name, "password": password}
    redirect = session.post(urljoin(url, form.action), data=fields, withhold_token=True, allow_redirects=False)
    endpoint = provider["token_endpoint"]
    first = session.fetch_token(
        endpoint, authorization_response=redirect.headers["Location"], state=state, code_verifier=verifier
    )
    claims = validated(first, keys, issuer, nonce)
    second = session.refresh_token(endpoint, scope=NARROWER_SCOPE)
    validated(second, keys, issuer, None)
    json.dump({"claims": claims, "first": first, "second": second}, sys.stdout)


if __name__ == "__main__":
    main(*sys.argv[1:])
