//! Configuration and group management, by XCAP (RFC 4825; TS 24.484, TS 24.481).

mod access;
mod configuration;
mod duration;
mod gmop;
mod group_document;
mod group_edits;
mod path;
mod selector;
mod stated;
pub(crate) mod subscriptions;

use crate::refusal::{Refusal, host_in, text_of};
use crate::running::Services;
use crate::secrets::fingerprint;
use axum::body::Bytes;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderName, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::any;
use axum::{Extension, Router};
use path::{Path, Resource};
use selector::Selector;
use std::net::IpAddr;
use std::sync::Arc;
use talkplane_api::Peer;
use talkplane_sip::mcptt::xml::{PROLOGUE, escaped};

const ROOT: &str = "/xcap-root/";
/// The longest body of a PUT, which is enough for 20,000 members, and of a POST.
const LONGEST_DOCUMENT: usize = 4 << 20;
const LONGEST_OPERATION: usize = 64 << 10;

/// A document as it is served.
struct Document {
    media_type: &'static str,
    text: String,
    tag: String,
}

impl Document {
    fn new(media_type: &'static str, text: String) -> Self {
        Self { media_type, tag: fingerprint(text.as_bytes()), text }
    }
}

impl IntoResponse for Document {
    fn into_response(self) -> Response {
        (
            [
                (header::CONTENT_TYPE, self.media_type.into()),
                (header::ETAG, format!("\"{}\"", self.tag)),
            ],
            self.text,
        )
            .into_response()
    }
}

/// A 409, whose body names its condition (RFC 4825 section 11).
fn conflict(condition: &str, cause: &str, content: &str) -> Refusal {
    let error = format!("<{condition} phrase=\"{}\">{content}</{condition}>", escaped(cause));
    Refusal::new(
        StatusCode::CONFLICT,
        format!(
            "{PROLOGUE}<xcap-error xmlns=\"urn:ietf:params:xml:ns:xcap-error\">{error}</xcap-error>"
        ),
    )
    .with(header::CONTENT_TYPE, "application/xcap-error+xml")
}

/// A request whose sender is known.
struct Call {
    /// The sender's MCPTT ID, which is empty for a document that needs no token.
    user: String,
    host: IpAddr,
    method: Method,
    path: Path,
    query: String,
    headers: HeaderMap,
    body: Bytes,
}

impl Call {
    /// Whom the audit trail names.
    fn origin(&self) -> talkplane_api::Actor {
        let from = format!("{} at {}", self.user, self.host);
        talkplane_api::Actor::of_site(from, Some(self.user.clone()))
    }

    /// The body, which must have this media type.
    fn text(&self, media_type: &str) -> Result<&str, Refusal> {
        let given = talkplane_sip::header::bare(
            text_of(&self.headers, header::CONTENT_TYPE).unwrap_or_default(),
        );
        if !given.eq_ignore_ascii_case(media_type) {
            return Err(Refusal::new(
                StatusCode::UNSUPPORTED_MEDIA_TYPE,
                format!("the body must be {media_type}"),
            ));
        }
        str::from_utf8(&self.body).map_err(|_| conflict("not-utf-8", "the body is not UTF-8", ""))
    }

    /// Whether a header lists a document's entity tag, if the request has that header.
    fn lists(&self, name: HeaderName, tag: Option<&str>) -> Option<bool> {
        let mut listed = text_of(&self.headers, name)?
            .split(',')
            .map(|own| own.trim().trim_start_matches("W/").trim_matches('"'));
        Some(tag.is_some_and(|tag| listed.any(|own| own == "*" || own == tag)))
    }

    /// Refuses a change that was meant for another version than the one with this tag, or than none.
    fn check_preconditions(&self, tag: Option<&str>) -> Result<(), Refusal> {
        if self.lists(header::IF_MATCH, tag) == Some(false)
            || self.lists(header::IF_NONE_MATCH, tag) == Some(true)
        {
            return Err(Refusal::new(
                StatusCode::PRECONDITION_FAILED,
                "the document is not the version that the request names",
            ));
        }
        Ok(())
    }

    /// The answer to a GET of a document, or of one of its nodes.
    fn respond(&self, mut document: Document) -> Result<Response, Refusal> {
        if self.lists(header::IF_NONE_MATCH, Some(&document.tag)) == Some(true) {
            return Ok((
                StatusCode::NOT_MODIFIED,
                [(header::ETAG, format!("\"{}\"", document.tag))],
            )
                .into_response());
        }
        self.check_preconditions(Some(&document.tag))?;
        if self.path.is_mcops {
            group_document::remove_durations(&mut document.text);
        }
        if let Some(selector) = self.path.selector.as_deref().map(Selector::parse).transpose()? {
            (document.media_type, document.text) =
                (selector.media_type(), selector.get(&document.text)?);
        }
        Ok(document.into_response())
    }
}

pub(crate) fn routes(services: Arc<Services>) -> Router {
    Router::new().route(&format!("{ROOT}{{*path}}"), any(serve)).with_state(services)
}

async fn serve(
    State(services): State<Arc<Services>>,
    Extension(peer): Extension<Peer>,
    request: Request,
) -> Result<Response, Refusal> {
    let (head, body) = request.into_parts();
    let path =
        Path::parse(head.uri.path().trim_start_matches(ROOT)).filter(|path| path.is_document);
    let path = path.ok_or_else(|| Refusal::missing("there is no such document"))?;
    let query = percent_encoding::percent_decode_str(head.uri.query().unwrap_or_default())
        .decode_utf8_lossy()
        .into();
    let mut call = Call {
        user: String::new(),
        host: peer.host(),
        method: head.method,
        path,
        query,
        headers: head.headers,
        body: Bytes::new(),
    };
    let (environment, is_read) =
        (services.environment(), [Method::GET, Method::HEAD].contains(&call.method));
    let Some(scope) = call.path.resource.scope() else {
        let host = host_in(&call.headers);
        return call.respond(match call.path.resource {
            _ if !is_read => {
                return Err(Refusal::forbidden("only the site's operators change this document"));
            }
            Resource::Initial => configuration::initial(
                &environment,
                host,
                &services.verifier.endpoints(&environment.url(host)).await?,
            ),
            Resource::DefaultProfile => configuration::default_profile(&environment.domain),
            _ => configuration::capabilities(),
        });
    };
    call.user = services.verifier.sender(&call.headers, scope, &environment.issuers).await?;
    peer.note_token();

    // A large body is read only from a user who can have a use for one.
    let manages = services
        .site
        .read()
        .user(&call.user)
        .is_some_and(|(_, user)| user.may(talkplane_directory::Permission::ManageGroups));
    let longest =
        if call.method == Method::PUT && manages { LONGEST_DOCUMENT } else { LONGEST_OPERATION };
    call.body = axum::body::to_bytes(body, longest).await.map_err(|_| {
        Refusal::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("the body is cut short, or has over {longest} bytes"),
        )
    })?;
    match call.method {
        _ if is_read => {
            let (own, user) = (services.clone(), call.user.clone());
            let read = move || {
                let site = own.site.read();
                let document = access::read(
                    &site,
                    &environment,
                    access::user_named(&site, &call.user)?,
                    &call.path.resource,
                )?;
                drop(site);
                call.respond(document)
            };
            services.pool.run(&user, read).await?
        }
        Method::PUT | Method::DELETE => group_edits::serve(services, call).await,
        Method::POST => gmop::serve(services, call).await,
        _ => Err(Refusal::new(StatusCode::METHOD_NOT_ALLOWED, "XCAP has no such method")
            .with(header::ALLOW, "GET, HEAD, PUT, POST, DELETE")),
    }
}

/// Gives each parser a path and a body, for the fuzz target.
pub fn fuzz(path: &str, body: &str) {
    let document = format!(
        "<group xmlns=\"{}\"><list-service uri=\"sip:a@x\"><list><entry uri=\"sip:b@x\"/></list></list-service></group>",
        group_document::LIST_SERVICE
    );
    let mut texts = vec![body.to_string()];
    if let Some(Ok(selector)) =
        Path::parse(path).and_then(|path| path.selector).as_deref().map(Selector::parse)
    {
        texts.extend(selector.get(&document).into_iter().chain(selector.delete(&document)));
        texts.extend(selector.put(&document, body, path).map(|(text, _)| text));
    }
    for text in texts {
        let _ = stated::parse(text.as_bytes()).and_then(|parsed| stated::Stated::read(&parsed));
    }
}
