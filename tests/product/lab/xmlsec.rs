//! XML encryption and signatures as xmlsec1 makes and checks them.

use super::run;
use std::process::Command;
use tempfile::TempDir;

const ENCRYPTION: &str = "http://www.w3.org/2001/04/xmlenc#";
const SIGNATURE: &str = "http://www.w3.org/2000/09/xmldsig#";

/// An AES key and an HMAC key, under one name.
pub struct Xmlsec {
    name: String,
    folder: TempDir,
}

impl Xmlsec {
    pub fn new(name: String, confidentiality: &[u8], integrity: &[u8]) -> Self {
        let own = Self { name, folder: tempfile::tempdir().unwrap() };
        own.write("aes", confidentiality);
        own.write("hmac", integrity);
        own
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.folder.path().join(name), content).unwrap();
    }

    /// Runs an action with one of the keys on a document, and returns what that has become.
    fn apply(&self, action: &str, key: &str, options: &[&str], document: &str) -> String {
        self.write("input", document);
        let mut command = Command::new("xmlsec1");
        command.args([action, &format!("--{key}key:{}", self.name), key]).args(options);
        run(command.arg("input").current_dir(&self.folder))
    }

    /// Encrypts the content of a document's first element of this name.
    pub fn encrypt(&self, document: &str, element: &str) -> String {
        let template = format!(
            "<EncryptedData xmlns='{ENCRYPTION}' Type='{ENCRYPTION}Content'>\
             <EncryptionMethod Algorithm='http://www.w3.org/2009/xmlenc11#aes128-gcm'/>\
             <KeyInfo xmlns='{SIGNATURE}'><KeyName>{}</KeyName></KeyInfo><CipherData><CipherValue/></CipherData></EncryptedData>",
            self.name
        );
        self.write("data", document);
        let path = format!("//*[local-name()='{element}']");
        self.apply("--encrypt", "aes", &["--xml-data", "data", "--node-xpath", &path], &template)
    }

    /// Decrypts each encrypted element of a document.
    pub fn decrypt(&self, document: &str) -> String {
        let count = document.matches("<EncryptedData").count();
        (0..count).fold(document.into(), |text, _| self.apply("--decrypt", "aes", &[], &text))
    }

    /// The Signature element for the body that has this Content-ID, with inclusive canonicalisation.
    pub fn sign(&self, id: &str, body: &[u8]) -> String {
        let template = format!(
            "<Signature xmlns='{SIGNATURE}'>\n <SignedInfo>\n  \
             <CanonicalizationMethod Algorithm='http://www.w3.org/TR/2001/REC-xml-c14n-20010315'/>\
             <SignatureMethod Algorithm='http://www.w3.org/2001/04/xmldsig-more#hmac-sha256'/>\
             <Reference URI='cid:{id}'><DigestMethod Algorithm='{ENCRYPTION}sha256'/><DigestValue/></Reference>\n </SignedInfo>\
             <SignatureValue/><KeyInfo><KeyName>{}</KeyName></KeyInfo></Signature>",
            self.name
        );
        self.write("data", body);
        let signed =
            self.apply("--sign", "hmac", &[&format!("--url-map:cid:{id}"), "data"], &template);
        signed[signed.find("<Signature").unwrap()..].into()
    }

    /// Checks the one among some signatures that is for the body with this Content-ID.
    pub fn verify(&self, signatures: &str, id: &str, body: &str) {
        self.write("data", body);
        let path = format!("//*[local-name()='Signature'][.//@URI='cid:{id}']");
        let options = [&format!("--url-map:cid:{id}"), "data", "--node-xpath", &path];
        self.apply("--verify", "hmac", &options, signatures);
    }
}
