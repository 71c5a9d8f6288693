//! The key server: the KMS and the group keys as a process of their own, so that the media server has neither.

use super::authority::{Authority, GroupKeyOrder, SealedKey};
use super::kms::{self, Kms};
use super::remote::{GROUP_KEY, SERVER_KEYS, ServerKeys};
use crate::identity::Verifier;
use crate::pool::Pool;
use crate::refusal::{Refusal, credentials_in, uniform};
use crate::running::MAX_CONNECTIONS;
use crate::secrets::Secrets;
use crate::settings::ProviderAddress;
use axum::extract::{Request, State};
use axum::middleware::{self, Next};
use axum::response::Response;
use axum::routing::post;
use axum::{Extension, Json, Router};
use std::net::{SocketAddr, TcpListener};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;
use subtle::ConstantTimeEq;
use talkplane_api::{Connections, Peer};
use talkplane_directory::Secret;
use talkplane_mikey::KmsResponse;
use talkplane_sip::transport::Tls;

/// How a key server is set up.
pub struct KeyServerSettings {
    /// The SIP domain whose keys it has.
    pub domain: String,
    /// Where it listens.
    pub listen: SocketAddr,
    /// Its certificate, unless it speaks plain HTTP.
    pub tls: Option<Tls>,
    /// The file of its master secrets, which is made at the first start.
    pub secrets: PathBuf,
    /// The provider whose tokens say who a handset is.
    pub provider: ProviderAddress,
    /// The authorities in PEM by which that is checked, in place of the system's.
    pub authorities: Option<Vec<u8>>,
    /// What the media server shows.
    pub token: Secret,
}

/// A key server whose socket is open.
pub struct KeyServer {
    listener: TcpListener,
    tls: Option<Tls>,
    verifier: Arc<Verifier>,
    own: Arc<Own>,
}

struct Own {
    authority: Arc<Authority>,
    pool: Arc<Pool>,
    token: Secret,
}

impl KeyServer {
    /// Opens the socket, and finds or makes the secrets.
    pub fn bind(settings: KeyServerSettings) -> Result<Self, String> {
        let KeyServerSettings { domain, listen, tls, secrets, provider, authorities, token } =
            settings;
        let listener = TcpListener::bind(listen)
            .map_err(|error| format!("cannot listen on {listen}: {error}"))?;
        let authority = Authority::new(&domain, &Secrets::read_or_create(&secrets)?).into();
        let verifier = Verifier::new(None, Some(provider), authorities.as_deref(), None).into();
        Ok(Self {
            listener,
            tls,
            verifier,
            own: Own { authority, pool: Pool::new().into(), token }.into(),
        })
    }

    /// Serves for ever, on a Tokio runtime.
    pub async fn run(self) {
        let Self { listener, tls, verifier, own } = self;
        let kms = Kms {
            authority: own.authority.clone(),
            verifier: verifier.clone(),
            pool: own.pool.clone(),
            services: None,
        };
        let routes = Router::new()
            .route(SERVER_KEYS, post(server_keys))
            .route(GROUP_KEY, post(group_key))
            .route_layer(middleware::from_fn_with_state(own.clone(), guard))
            .with_state(own)
            .merge(kms::routes(kms))
            .layer(middleware::map_response(uniform));
        tokio::spawn(verifier.follow_provider());
        let certificate = tls.map(|tls| move || Some(tls.clone()));
        talkplane_api::serve(Connections::listener(listener), routes, certificate, MAX_CONNECTIONS)
            .await;
    }
}

async fn guard(
    State(own): State<Arc<Own>>,
    Extension(peer): Extension<Peer>,
    request: Request,
    next: Next,
) -> Result<Response, Refusal> {
    let shown = credentials_in(request.headers(), "Bearer").unwrap_or_default();
    if !bool::from(shown.as_bytes().ct_eq(own.token.reveal().as_bytes())) {
        return Err(Refusal::forbidden("the token is not this key server's"));
    }
    peer.note_token();
    Ok(next.run(request).await)
}

async fn server_keys(State(own): State<Arc<Own>>) -> Result<Json<ServerKeys>, Refusal> {
    let authority = own.authority.clone();
    let keys = own.pool.run("", move || {
        let response = KmsResponse {
            certificate: authority.certificate(),
            user: "",
            url: SERVER_KEYS,
            now: SystemTime::now(),
        };
        ServerKeys { certificate: response.init(), keys: response.keys(&authority.server_keys()) }
    });
    keys.await.map(Json)
}

async fn group_key(
    State(own): State<Arc<Own>>,
    Json(order): Json<GroupKeyOrder>,
) -> Result<Json<SealedKey>, Refusal> {
    let authority = own.authority.clone();
    own.pool.run(&order.member.clone(), move || authority.group_key(&order)).await?.map(Json)
}
