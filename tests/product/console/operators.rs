//! Accounts, the audit trail and a county's sheet, in the console.

use super::operator::Operator;
use crate::lab::browser::{ENTER, ESCAPE, TAB};
use crate::lab::*;
use crate::operators::{PASSWORD, Provider, county, in_call};
use serde_json::json;

#[test]
fn an_administrator_makes_an_account_whose_holder_sees_one_agency_by_name() {
    let lab = county(Provider::TABLE);
    let (api, _provider) = (lab.api(), Provider::start());
    let page = Operator::signed_in("token");
    page.evaluate("document.querySelector('nav [href$=accounts]').click()");
    page.shows("main", "There are no accounts");
    page.choose("New account");
    page.has_focus_on("[name=name]");
    page.press(&format!("desk{TAB}d{TAB}fire{TAB}short{TAB}shift-lead{ENTER}"));
    page.shows(".field .error", "12 to 256 characters");
    page.fill("password", &format!("{PASSWORD}{ENTER}"));
    page.shows_no("dialog");
    page.choose("New token for desk");
    page.has_focus_on("[name=name]");
    page.press(&format!("wall{ENTER}"));
    page.finds("document.querySelector('[name=token]')?.value.startsWith('tp_') === true");
    page.press(ESCAPE);
    page.shows("td", "Revoke wall");
    page.fits_a_phone("accounts");

    let [mut alice, mut dave] =
        [("alice", "tac"), ("dave", "patrol")].map(|(name, on)| in_call(name, on));
    alice.signals("tac", EMERGENCY);
    dave.signals("patrol", EMERGENCY);
    page.choose("Sign out");
    page.has_focus_on("#name");
    page.fits_a_phone("sign-in-by-name");
    page.press(&format!("desk{TAB}{PASSWORD}{ENTER}"));
    page.shows("#operator", "desk · dispatcher · fire");
    page.shows(".banner", "Zoë Engine (alice) on Tactical Un (tac)");
    page.shows(".banner button", "End emergency");
    page.press("3");
    page.shows("td", "José Ladder");
    page.shows_no("main [data-acts], nav [href='#accounts']");
    assert_eq!(page.evaluate("/Sergeant|dave|patrol/.test(document.body.textContent)"), false);
    page.fits_a_phone("one-agency");

    page.choose("Sign out");
    eventually("the session's end", || (api.get("accounts/desk")["sessions"] == 0).then_some(()));
    page.has_focus_on("#name");
    page.choose("Sign in at the site's provider");
    eventually("the new session", || (api.get("accounts/desk")["sessions"] == 1).then_some(()));
    page.shows("#operator", "desk");
    page.finds("location.search == ''");
}

#[test]
fn a_sheet_is_checked_imported_and_found_in_the_audit_trail() {
    let lab = county("");
    let sheet =
        "Badge,Name,Rank,Talkgroups\n0417,<b>Chloë</b>,Captain,fire\nbob,José Ladder,,fire\n";
    std::fs::write(lab.path("staff.csv"), sheet).unwrap();
    [in_call("alice", "tac"), in_call("bob", "tac")].iter_mut().for_each(Peer::hang_up);
    let page = Operator::signed_in("token");
    let saving = json!({"behavior": "allow", "downloadPath": lab.folder.path()});
    page.post("/goog/cdp/execute", json!({"cmd": "Browser.setDownloadBehavior", "params": saving}));
    page.press("3");
    page.shows("td", "alice");
    page.choose("Import");
    page.has_focus_on("[name=file]");
    let input = page.post("/element", json!({"using": "css selector", "value": "[name=file]"}));
    let input = input.as_object().unwrap().values().next().unwrap().as_str().unwrap().to_string();
    page.post(&format!("/element/{input}/value"), json!({"text": lab.path("staff.csv")}));
    page.fill("map", "Badge=id");
    page.tab_to("generate_passwords");
    page.press(" ");
    page.fits_a_phone("import");
    page.choose("Check");
    for text in [
        "1 new, 0 changed",
        "<b>Chloë</b> (0417)",
        "tac loses members",
        "without an affiliation",
        "\"Rank\"",
        "Not in the file",
    ] {
        page.shows("dialog", text.replace("tac loses", "tac@example.org loses").as_str());
    }
    page.fits_a_phone("import-preview");
    assert_eq!(lab.api().get("users")["total"], 7);
    page.choose("Import");
    page.shows("dialog h2", "Imported");
    let password = eventually("the passwords", || {
        let saved = Text(std::fs::read_to_string(lab.path("passwords.csv")).ok()?);
        saved.after("0417@example.org\",", &['\r']).map(String::from)
    });
    assert_eq!(Peer::new("0417").register_with(&password, 600).status(), Some(200));

    page.press(&format!("{ESCAPE}6"));
    page.shows("td", "api.token");
    page.press("/tactical");
    page.finds("document.querySelectorAll('tbody tr').length == 1");
    page.shows(".changes", "members: − José Ladder (bob)");
    page.fits_a_phone("audit-search");
    page.press(&format!("{ESCAPE}5"));
    page.shows("td", "Zoë Engine (alice) · José Ladder (bob)");
    page.fits_a_phone("history");
    assert_eq!(page.complaints(), [""; 0]);
}
