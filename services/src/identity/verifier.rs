//! Whose a bearer token is, whichever provider has given it (TS 24.482 annex A).

use super::outside::{Endpoints, Outside, REFRESH_EVERY};
use super::revocations::Revocations;
use crate::refusal::{Refusal, credentials_in};
use crate::settings::ProviderAddress;
use axum::http::{HeaderMap, StatusCode, header};
use std::sync::Arc;
use talkplane_signalling::{Grant, Issuer, Scope};

/// The providers whose tokens are believed.
pub(crate) struct Verifier {
    built_in: Option<Issuer>,
    outside: Option<Outside>,
    /// A key server has none, since it does not know the users.
    revocations: Option<Arc<Revocations>>,
}

impl Verifier {
    pub(crate) fn new(
        built_in: Option<Issuer>,
        outside: Option<ProviderAddress>,
        authorities: Option<&[u8]>,
        revocations: Option<Arc<Revocations>>,
    ) -> Self {
        Self {
            built_in,
            outside: outside.map(|address| Outside::new(address, authorities)),
            revocations,
        }
    }

    /// Keeps what is known of the site's provider current, if it has one.
    pub(crate) async fn follow_provider(self: Arc<Self>) {
        while let Some(outside) = &self.outside {
            let _ = outside.look_up().await;
            tokio::time::sleep(REFRESH_EVERY).await;
        }
    }

    /// Where a handset logs in that reaches the services at `url`.
    pub(crate) async fn endpoints(&self, url: &str) -> Result<Endpoints, Refusal> {
        match &self.outside {
            Some(outside) => outside.endpoints().await,
            None => Ok(Endpoints::built_in(url)),
        }
    }

    /// Checks a token of a provider's, or of one of the site file's `issuers`.
    pub(crate) async fn grant(&self, token: &str, issuers: &[Issuer]) -> Result<Grant, Refusal> {
        let named = Issuer::named_by(token).ok().flatten().unwrap_or_default();
        let verdict = match (self.outside.as_ref().filter(|own| own.is(&named)), &self.built_in) {
            (Some(outside), _) => outside.grant(token).await?,
            // Our own name is whichever address the handset has used. A token of ours without a scope is an ID token.
            (None, Some(own)) => match own.grant(token) {
                Ok(grant) => Ok(Grant { scopes: grant.scopes.or(Some(Vec::new())), ..grant }),
                Err(Issuer::NOT_SIGNED) => Grant::of(token, issuers),
                Err(cause) => Err(cause),
            },
            (None, None) => Grant::of(token, issuers),
        };
        let check =
            |grant| self.revocations.iter().try_for_each(|own| own.check(&grant)).map(|()| grant);
        verdict.and_then(check).map_err(|cause| {
            let refusal =
                Refusal::new(StatusCode::UNAUTHORIZED, format!("the access token {cause}"));
            refusal.with(header::WWW_AUTHENTICATE, "Bearer error=\"invalid_token\"")
        })
    }

    /// The MCPTT ID of a request's sender, whose token must have a scope. No header can assert one.
    pub(crate) async fn sender(
        &self,
        headers: &HeaderMap,
        scope: Scope,
        issuers: &[Issuer],
    ) -> Result<String, Refusal> {
        let token = credentials_in(headers, "Bearer")
            .ok_or_else(|| Refusal::forbidden("the request needs an access token"))?;
        let grant = self.grant(token, issuers).await?;
        if !grant.allows(scope) {
            let refusal = Refusal::forbidden(format!(
                "the access token lacks the scope {}",
                scope.names()[0]
            ));
            return Err(
                refusal.with(header::WWW_AUTHENTICATE, "Bearer error=\"insufficient_scope\"")
            );
        }
        Ok(grant.user)
    }
}
