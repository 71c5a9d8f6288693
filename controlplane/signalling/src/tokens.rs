//! Access tokens, as JSON Web Tokens that an identity server has signed (TS 33.180 annex B).

use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::jwk::JwkSet;
use jsonwebtoken::{AlgorithmFamily, DecodingKey, Validation, dangerous};
use serde::Deserialize;
use talkplane_sip::Uri;

/// An identity server, with its public keys.
#[derive(Clone, Debug)]
pub struct Issuer {
    name: String,
    audience: Option<String>,
    keys: Vec<DecodingKey>,
}

#[derive(Deserialize)]
struct Claims {
    iss: Option<String>,
    mcptt_id: Option<String>,
    #[serde(alias = "scp")]
    scope: Option<serde_json::Value>,
    iat: Option<serde_json::Value>,
    password_stamp: Option<serde_json::Value>,
}

/// A service that a token may be for (TS 33.180 B.4.2.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// Calls.
    Mcptt,
    /// The KMS.
    Keys,
    /// Configuration documents.
    Configuration,
    /// Group documents and group keys.
    Groups,
}

impl Scope {
    /// Every scope.
    pub const ALL: [Self; 4] = [Self::Mcptt, Self::Keys, Self::Configuration, Self::Groups];

    /// The scope's name, and the one that it had in Release 13.
    pub fn names(self) -> [&'static str; 2] {
        match self {
            Self::Mcptt => ["3gpp:mc:ptt_service", "3gpp:mcptt:ptt_server"],
            Self::Keys => {
                ["3gpp:mc:ptt_key_management_service", "3gpp:mcptt:key_management_server"]
            }
            Self::Configuration => {
                ["3gpp:mc:ptt_config_management_service", "3gpp:mcptt:config_management_server"]
            }
            Self::Groups => {
                ["3gpp:mc:ptt_group_management_service", "3gpp:mcptt:group_management_server"]
            }
        }
    }
}

/// Whose a token is, and what it is for.
#[derive(Clone, Debug)]
pub struct Grant {
    /// The MCPTT ID, in its usual spelling.
    pub user: String,
    /// The scopes. `None` if the token knows nothing of 3GPP's, as that of an identity server which is not set up for them.
    pub scopes: Option<Vec<Scope>>,
    /// When it was issued, in seconds since 1970, if it says.
    pub issued: Option<u64>,
    /// What the built-in provider has noted of the password that it was issued for.
    pub password_stamp: Option<String>,
}

impl Grant {
    /// Whether the token names a scope.
    pub fn allows(&self, scope: Scope) -> bool {
        self.scopes.iter().flatten().any(|own| *own == scope)
    }

    /// Checks a token against the issuer that it names.
    pub fn of(token: &str, issuers: &[Issuer]) -> Result<Self, &'static str> {
        let named = Issuer::named_by(token)?;
        let issuer = issuers.iter().find(|issuer| Some(&issuer.name) == named.as_ref());
        issuer.ok_or("is from an unknown issuer")?.grant(token)
    }

    /// What a token says of itself, if it names a user.
    pub(crate) fn unproven(token: &str) -> Option<Self> {
        let Claims { mcptt_id, scope, iat, password_stamp, .. } =
            dangerous::insecure_decode_claims(token).ok()?;
        let list = scope
            .as_ref()
            .map(|scope| scope.as_array().map_or(std::slice::from_ref(scope), Vec::as_slice));
        let names = Vec::from_iter(
            list.into_iter()
                .flatten()
                .filter_map(|own| own.as_str())
                .flat_map(str::split_whitespace),
        );
        let scopes = Scope::ALL
            .into_iter()
            .filter(|scope| scope.names().iter().any(|name| names.contains(name)));
        Some(Self {
            user: Uri::parse(&mcptt_id?).map(|uri| uri.identity()).unwrap_or_default(),
            scopes: names.iter().any(|name| name.starts_with("3gpp:")).then(|| scopes.collect()),
            issued: iat.and_then(|time| time.as_f64()).map(|seconds| seconds as u64),
            password_stamp: password_stamp.and_then(|stamp| Some(stamp.as_str()?.into())),
        })
    }
}

impl Issuer {
    /// What is wrong with a token that none of the keys has signed.
    #[doc(hidden)]
    pub const NOT_SIGNED: &str = "was not signed by its issuer";

    /// `keys` is a JSON Web Key Set, or one public key in PEM. With an `audience`, a token must name it.
    pub fn new(name: String, audience: Option<String>, keys: &[u8]) -> Result<Self, &'static str> {
        let mut keys: Vec<_> = match serde_json::from_slice::<JwkSet>(keys) {
            Ok(set) => set.keys.iter().filter_map(|key| DecodingKey::from_jwk(key).ok()).collect(),
            Err(_) if memchr::memmem::find(keys, b"PUBLIC KEY").is_none() => Vec::new(),
            Err(_) => {
                [DecodingKey::from_rsa_pem, DecodingKey::from_ec_pem, DecodingKey::from_ed_pem]
                    .iter()
                    .filter_map(|read| read(keys).ok())
                    .collect()
            }
        };
        keys.retain(|key| key.family() != AlgorithmFamily::Hmac);
        let issuer = Some(Self { name, audience, keys }).filter(|issuer| !issuer.keys.is_empty());
        issuer.ok_or(
            "the file holds no RSA, EC or Ed25519 public key, as PEM or as a JSON Web Key Set",
        )
    }

    /// The issuer that a token names, which proves nothing.
    #[doc(hidden)]
    pub fn named_by(token: &str) -> Result<Option<String>, &'static str> {
        let claims = dangerous::insecure_decode_claims::<Claims>(token);
        claims.map(|claims| claims.iss).or(Err("is not a JSON Web Token"))
    }

    /// Checks a token against this issuer's keys, whichever issuer it names.
    #[doc(hidden)]
    pub fn grant(&self, token: &str) -> Result<Grant, &'static str> {
        self.verify(token)?;
        Grant::unproven(token).ok_or("has no mcptt_id")
    }

    /// Checks a token against this issuer's keys, whichever issuer it names, and returns all that it claims.
    #[doc(hidden)]
    pub fn verify(&self, token: &str) -> Result<serde_json::Value, &'static str> {
        for key in &self.keys {
            let mut rules = Validation::new_for_family(key.family());
            (rules.validate_nbf, rules.validate_aud) = (true, self.audience.is_some());
            if let Some(audience) = &self.audience {
                rules.set_audience(&[audience]);
                rules.set_required_spec_claims(&["exp", "aud"]);
            }
            match jsonwebtoken::decode(token, key, &rules).map_err(|error| error.into_kind()) {
                Ok(decoded) => return Ok(decoded.claims),
                Err(ErrorKind::ExpiredSignature) => return Err("has expired"),
                Err(ErrorKind::ImmatureSignature) => return Err("is not valid yet"),
                Err(ErrorKind::InvalidAudience) => return Err("is for another audience"),
                Err(ErrorKind::MissingRequiredClaim(_)) => {
                    return Err("lacks its expiry or audience");
                }
                Err(_) => {}
            }
        }
        Err(Self::NOT_SIGNED)
    }
}
