//! Access tokens, as JSON Web Tokens that an identity server has signed (TS 33.180 annex B).

use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::jwk::JwkSet;
use jsonwebtoken::{AlgorithmFamily, DecodingKey, Validation, dangerous};
use serde::Deserialize;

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
}

impl Issuer {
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

    fn verify(&self, token: &str) -> Result<(), &'static str> {
        for key in &self.keys {
            let mut rules = Validation::new_for_family(key.family());
            (rules.validate_nbf, rules.validate_aud) = (true, self.audience.is_some());
            if let Some(audience) = &self.audience {
                rules.set_audience(&[audience]);
                rules.set_required_spec_claims(&["exp", "aud"]);
            }
            match jsonwebtoken::decode::<Claims>(token, key, &rules)
                .as_ref()
                .map_err(|error| error.kind())
            {
                Ok(_) => return Ok(()),
                Err(ErrorKind::ExpiredSignature) => return Err("has expired"),
                Err(ErrorKind::ImmatureSignature) => return Err("is not valid yet"),
                Err(ErrorKind::InvalidAudience) => return Err("is for another audience"),
                Err(ErrorKind::MissingRequiredClaim(_)) => {
                    return Err("lacks its expiry or audience");
                }
                Err(_) => {}
            }
        }
        Err("was not signed by its issuer")
    }
}

/// The MCPTT ID in a token. Without issuers nothing can be checked, and a token may have none.
pub(crate) fn subject(token: &str, issuers: &[Issuer]) -> Result<Option<String>, &'static str> {
    let claims = dangerous::insecure_decode_claims::<Claims>(token).ok();
    if issuers.is_empty() {
        return Ok(claims.and_then(|claims| claims.mcptt_id));
    }
    let Claims { iss, mcptt_id } = claims.ok_or("is not a JSON Web Token")?;
    issuers
        .iter()
        .find(|issuer| Some(&issuer.name) == iss.as_ref())
        .ok_or("is from an unknown issuer")?
        .verify(token)?;
    mcptt_id.map(Some).ok_or("has no mcptt_id")
}
