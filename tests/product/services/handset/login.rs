//! Logging in, with an authorisation code and PKCE (TS 24.482 6.2.1).

use super::{Web, json_in};
use crate::lab::Text;
use serde_json::Value;

pub const SCOPES: [&str; 4] = [
    "3gpp:mc:ptt_service",
    "3gpp:mc:ptt_key_management_service",
    "3gpp:mc:ptt_config_management_service",
    "3gpp:mc:ptt_group_management_service",
];
pub const REDIRECT: &str = "mcptt://organization_mcptt/cb";
const CLIENT: [(&str, &str); 2] = [("client_id", "mcptt_client"), ("redirect_uri", REDIRECT)];
/// The pair of RFC 7636 appendix B.
const VERIFIER: &str = "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk";
const CHALLENGE: &str = "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM";

/// Each method's `changes` replace fields of its form, or add to them.
impl Web {
    /// Posts the login form, with the user's right password and every scope.
    pub fn authorise(&self, user: &str, changes: &[(&str, &str)]) -> Text {
        let (scope, password) = (format!("openid {}", SCOPES.join(" ")), format!("{user}-secret"));
        let fields = [
            ("response_type", "code"),
            ("scope", &scope),
            ("state", "s"),
            ("code_challenge", CHALLENGE),
            ("code_challenge_method", "S256"),
            ("username", user),
            ("password", &password),
        ];
        self.post("/authorize", &[&CLIENT[..], &fields, changes].concat())
    }

    #[track_caller]
    pub fn code(&self, user: &str, changes: &[(&str, &str)]) -> String {
        let redirect = self.authorise(user, changes).is(302);
        redirect.after("code=", &['&', '\r']).expect(&redirect.0).into()
    }

    pub fn redeem(&self, code: &str, changes: &[(&str, &str)]) -> Text {
        let fields =
            [("grant_type", "authorization_code"), ("code", code), ("code_verifier", VERIFIER)];
        self.post("/token", &[&CLIENT[..], &fields, changes].concat())
    }

    pub fn refresh(&self, tokens: &Value, changes: &[(&str, &str)]) -> Text {
        let fields = [
            ("grant_type", "refresh_token"),
            ("refresh_token", tokens["refresh_token"].as_str().unwrap()),
        ];
        self.post("/token", &[&CLIENT[..1], &fields, changes].concat())
    }

    #[track_caller]
    pub fn tokens(&self, user: &str, changes: &[(&str, &str)]) -> Value {
        json_in(&self.redeem(&self.code(user, changes), &[]).is(200))
    }

    /// A client that shows the access token among these.
    pub fn holding(&self, tokens: &Value) -> Self {
        self.showing(tokens["access_token"].as_str().unwrap())
    }

    #[track_caller]
    pub fn log_in(&self, user: &str) -> Self {
        self.holding(&self.tokens(user, &[]))
    }
}
