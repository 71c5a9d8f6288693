//! Passwords, sessions and tokens.

use super::*;

#[test]
fn an_account_is_made_used_and_ended_with_ctl() {
    let mut lab = county("");
    let ctl = |arguments: &str| run(&mut lab.ctl(arguments));
    let line = format!("{PASSWORD}\n");
    typed_at(&mut lab.ctl("accounts create Desk-1 role=dispatcher agency=fire password=-"), &line);
    assert_holds(&ctl("--json sign-in --ways"), &[r#""password":true,"provider":false"#]);
    let session = || {
        let mut command = talkplane();
        command.args(["ctl", "--url", "127.0.0.1:8080", "sign-in", "DESK-1"]);
        Desk(typed_at(&mut command, &line).trim().into())
    };
    let [first, second] = [session(), session()];
    let script = Desk(ctl("accounts create-token desk-1 script --days 2").trim().into());
    assert_holds(
        &ctl("accounts list"),
        &["desk-1  dispatcher  fire    false     2         script"],
    );
    assert_holds(&ctl("accounts show desk-1"), &["EXPIRES"]);
    let by = |desk: &Desk, arguments: &str| lab.ctl(&format!("--token {} {arguments}", desk.0));
    assert_eq!(run(&mut by(&first, "users list")).lines().count(), 3);
    assert_holds(&fails(&mut by(&first, "users delete bob")), &["desk-1 is a dispatcher", "403"]);

    typed_at(&mut by(&first, "password"), &format!("{line}another long phrase\n"));
    assert_eq!([&first, &second, &script].map(Desk::is_admitted), [true, false, true]);
    assert_eq!(sign_in("desk-1", PASSWORD).status, 401);
    let third = Desk::holding(&sign_in("desk-1", "another long phrase").json());
    run(&mut by(&first, "sign-out"));
    lab.restart();
    assert_eq!([&first, &third, &script].map(Desk::is_admitted), [false, true, true]);

    let ctl = |arguments: &str| run(&mut lab.ctl(arguments));
    ctl("accounts change desk-1 disabled=true");
    assert_eq!([&third, &script].map(Desk::is_admitted), [false; 2]);
    assert_eq!(sign_in("desk-1", "another long phrase").status, 403);
    ctl("accounts change desk-1 disabled=false");
    assert_eq!([&third, &script].map(Desk::is_admitted), [false, true]);
    ctl("accounts revoke-token desk-1 script");
    assert!(!script.is_admitted());
    assert_holds(
        &ctl("audit --operator desk-1"),
        &["signed in with a password", "signed out", "changed (password)"],
    );
    let backup = lab.api().send("GET backup", "");
    assert!(![PASSWORD, &third.0, &script.0].iter().any(|secret| backup.text().contains(secret)));
    ctl("accounts delete desk-1");
    lab.api().send("PUT backup", backup.body);
    assert_eq!(lab.api().get("accounts")["total"], 0);
}

#[test]
fn a_wrong_account_is_refused_with_its_field_and_a_guesser_is_stopped() {
    let lab = county("");
    let api = lab.api();
    api.ok("POST accounts", json!({"name": "zoe\u{308}", "role": "viewer", "password": "twelve e\u{301}clairs", "subject": "z"}));
    for (keys, verdict) in [
        (json!({"role": "viewer"}), "422 name"),
        (json!({"name": "a b", "role": "viewer"}), "422 name"),
        (json!({"name": "api.token", "role": "viewer"}), "422 name"),
        (json!({"name": "ZOË", "role": "viewer"}), "409 name"),
        (json!({"name": "new"}), "422 role"),
        (json!({"name": "new", "role": "root"}), "422 role"),
        (json!({"name": "new", "role": "viewer", "agency": " "}), "422 agency"),
        (json!({"name": "new", "role": "viewer", "password": "short"}), "422 password"),
        (json!({"name": "new", "role": "viewer", "subject": "z"}), "422 subject"),
    ] {
        assert_eq!(api.refusal("POST accounts", &keys), verdict, "{keys}");
    }
    api.ok("POST sign-in", json!({"name": "Zoë", "password": "twelve éclairs"}));
    assert_eq!(sign_in("nobody", "guess").text(), sign_in("zoë", "guess").text());

    // The count is of a minute, so a slow machine may need more than ten.
    eventually("the refusal", || {
        let guess = || sign_in("zoë", "guess").status;
        let statuses = std::thread::scope(|scope| {
            [(); 11].map(|()| scope.spawn(guess)).map(|own| own.join().unwrap())
        });
        statuses.contains(&429).then_some(())
    });
    assert!(lab.metric("refused_operator_sign_ins_total") >= 13);
    assert!(!lab.server.output().contains("guess\""));
}
