//! The login page. It has no script, and what a request says is only ever text in it.

use super::Fields;
use axum::http::{StatusCode, header};
use axum::response::{Html, IntoResponse, Response};
use talkplane_sip::mcptt::xml::escaped;

/// The fields of a request that its form posts back.
const CARRIED: [&str; 8] = [
    "response_type",
    "client_id",
    "redirect_uri",
    "scope",
    "state",
    "nonce",
    "code_challenge",
    "code_challenge_method",
];
const STYLE: &str = ":root{color-scheme:light dark}body{font:1.1rem system-ui,sans-serif;max-width:22rem;margin:10vh auto;padding:0 1rem}\
    label,input,button{display:block;width:100%;box-sizing:border-box;font:inherit}input,button{padding:.6rem;margin:.3rem 0 1rem}\
    [role=alert]{border-left:.3rem solid #d33;padding-left:.7rem}";

/// Why the page is shown again.
#[derive(Clone, Copy)]
pub(super) enum Complaint {
    WrongPassword,
    TooManyTries,
    Disabled,
}

fn page(title: &str, content: &str) -> Html<String> {
    let title = escaped(title);
    Html(format!(
        "<!DOCTYPE html>\n<html lang=\"en\"><head><meta charset=\"utf-8\"><meta name=\"viewport\" content=\"width=device-width,initial-scale=1\">\
         <title>{title}</title><style>{STYLE}</style></head><body><main><h1>{title}</h1>{content}</main></body></html>\n"
    ))
}

pub(super) fn failure(cause: &str) -> Response {
    (StatusCode::BAD_REQUEST, page("You cannot sign in", &format!("<p role=\"alert\">{cause}</p>")))
        .into_response()
}

pub(super) fn login(domain: &str, fields: &Fields, complaint: Option<Complaint>) -> Response {
    let hidden = CARRIED.iter().filter_map(|name| {
        Some(format!(
            "<input type=\"hidden\" name=\"{name}\" value=\"{}\">",
            escaped(fields.get(name)?)
        ))
    });
    let (status, alert) = match complaint {
        None => (StatusCode::OK, ""),
        Some(Complaint::WrongPassword) => {
            (StatusCode::FORBIDDEN, "<p role=\"alert\">The name or the password is wrong.</p>")
        }
        Some(Complaint::Disabled) => {
            (StatusCode::FORBIDDEN, "<p role=\"alert\">This user is disabled.</p>")
        }
        Some(Complaint::TooManyTries) => (
            StatusCode::TOO_MANY_REQUESTS,
            "<p role=\"alert\">Too many passwords were wrong. Try again in a minute.</p>",
        ),
    };
    let form = format!(
        "{alert}<form method=\"post\" action=\"authorize\">{}\
         <label>Name<input name=\"username\" value=\"{}\" autocomplete=\"username\" autocapitalize=\"none\" required autofocus></label>\
         <label>Password<input name=\"password\" type=\"password\" autocomplete=\"current-password\" required></label>\
         <button>Sign in</button></form>",
        String::from_iter(hidden),
        escaped(fields.get("username").or(fields.get("login_hint")).unwrap_or_default()),
    );
    let wait = (status == StatusCode::TOO_MANY_REQUESTS).then_some([(header::RETRY_AFTER, "60")]);
    (status, wait, page(&format!("Sign in to {domain}"), &form)).into_response()
}
