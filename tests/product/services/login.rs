//! Passwords, codes and refresh tokens at the built-in provider.

use super::*;

const CLIENTS: &str = "[[services.client]]\nid = 'console'\nredirect_uris = ['app://console/cb', 'app://console/other']\nsecret = 'hush'";

fn error_in(response: &Text) -> String {
    format!(
        "{} {}",
        response.status().unwrap(),
        json_in(response)["error"].as_str().unwrap_or_default()
    )
}

#[test]
fn a_code_works_once_for_its_own_client_verifier_and_redirect() {
    let Served { lab: _lab, web } = Served::start(Site::default(), CLIENTS);
    let code = web.code("alice", &[]);
    web.redeem(&code, &[]).is(200);
    assert_eq!(error_in(&web.redeem(&code, &[])), "400 invalid_grant");
    for changes in [
        &[("client_id", "console"), ("client_secret", "hush")][..],
        &[("client_id", "")],
        &[("code_verifier", "aBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk")],
        &[("code_verifier", "")],
        &[("redirect_uri", "app://console/cb")],
    ] {
        let code = web.code("alice", &[]);
        assert_eq!(error_in(&web.redeem(&code, changes)), "400 invalid_grant", "{changes:?}");
        assert_eq!(error_in(&web.redeem(&code, &[])), "400 invalid_grant", "a wrong try spends it");
    }

    let console = [("client_id", "console"), ("redirect_uri", "app://console/cb")];
    let redeem =
        |changes: &[_]| web.redeem(&web.code("alice", &console), &[&console, changes].concat());
    assert_eq!(error_in(&redeem(&[("client_secret", "loud")])), "401 invalid_client");
    assert_eq!(
        error_in(&redeem(&[("client_secret", "hush"), ("redirect_uri", "app://console/other")])),
        "400 invalid_grant"
    );
    let tokens = json_in(&redeem(&[("client_secret", "hush")]).is(200));
    for client in ["mcptt_client", ""] {
        assert_eq!(error_in(&web.refresh(&tokens, &[("client_id", client)])), "400 invalid_grant");
    }
    web.refresh(&tokens, &[("client_id", "console"), ("client_secret", "hush")]).is(200);
}

#[test]
fn nobody_is_sent_to_an_unregistered_address_or_given_a_code_without_pkce() {
    let Served { lab: _lab, web } = Served::plain();
    for change in
        [("client_id", "stranger"), ("redirect_uri", "mcptt://organization_mcptt/cb/more")]
    {
        assert_eq!(web.authorise("alice", &[change]).is(400).header("location"), "");
    }
    for (change, error) in [
        (("code_challenge", ""), "invalid_request"),
        (("code_challenge_method", "plain"), "invalid_request"),
        (("response_type", "token"), "unsupported_response_type"),
        (("scope", "mail"), "invalid_scope"),
    ] {
        let redirect = web.authorise("alice", &[change]).is(302);
        assert_holds(
            redirect.header("location"),
            &[&format!("{REDIRECT}?error={error}&"), "&state=s"],
        );
    }
}

#[test]
fn a_refresh_cannot_widen_its_scope_and_ends_with_the_password_or_the_user() {
    let Served { lab, web } = Served::plain();
    lab.api().ok("POST users", json!({"id": id("zoe"), "password": "zoe-secret"}));
    let tokens = web.tokens("zoe", &[("scope", SCOPES[2])]);
    assert_eq!(
        error_in(&web.refresh(&tokens, &[("scope", &SCOPES.join(" "))])),
        "400 invalid_scope"
    );
    let renewed = json_in(&web.refresh(&tokens, &[]).is(200));
    web.holding(&renewed).get(SERVICE).is(200);
    web.showing(renewed["refresh_token"].as_str().unwrap()).get(SERVICE).is(401);

    lab.api().ok("PATCH users/sip:zoe@example.org", json!({"password": "new"}));
    assert_eq!(error_in(&web.refresh(&renewed, &[])), "400 invalid_grant");
    let tokens = web.tokens("zoe", &[("password", "new")]);
    lab.api().ok("DELETE users/sip:zoe@example.org", "");
    assert_eq!(error_in(&web.refresh(&tokens, &[])), "400 invalid_grant");
    web.holding(&tokens).get(SERVICE).is(403);
    web.holding(&tokens).kms("keyprov").is(403);
}

#[test]
fn ten_wrong_passwords_close_that_name_however_it_is_spelt_and_no_other() {
    let Served { lab, web } = Served::plain();
    let web = &web;
    // Each refusal is held back, so the guesses go together.
    let statuses = std::thread::scope(|scope| {
        let names = ["alice", "alice@example.org", "sip:alice@example.org"].repeat(4);
        let guess = |name| {
            scope.spawn(move || web.authorise(name, &[("password", "guess")]).status().unwrap())
        };
        Vec::from_iter(names.into_iter().map(guess))
            .into_iter()
            .map(|own| own.join().unwrap())
            .collect::<Vec<_>>()
    });
    assert_eq!(
        [403, 429].map(|wanted| statuses.iter().filter(|own| **own == wanted).count()),
        [10, 2]
    );
    assert_eq!(web.authorise("alice", &[]).is(429).header("retry-after"), "60");
    web.log_in("bob");
    assert_holds(
        web.authorise("nobody", &[]).is(403).body(),
        &["The name or the password is wrong"],
    );
    assert_eq!(lab.metric("talkplane_refused_logins"), 14);
}

#[test]
fn what_a_request_says_stays_text_in_the_login_page() {
    let Served { lab: _lab, web } = Served::plain();
    let markup = "\"><script>&";
    let page = web.authorise(markup, &[("state", markup), ("nonce", markup)]).is(403);
    assert_eq!(
        page.body().matches("value=\"&quot;&gt;&lt;script&gt;&amp;\"").count(),
        3,
        "{}",
        page.0
    );
    assert!(!page.body().contains("<script") && !page.body().contains("-secret"));
    assert_holds(
        page.header("content-security-policy"),
        &["default-src 'none'", "frame-ancestors 'none'"],
    );
    let redirect = web.authorise("alice", &[("state", "a&b\r\nc")]).is(302);
    assert!(redirect.header("location").ends_with("&state=a%26b%0D%0Ac"));
}
