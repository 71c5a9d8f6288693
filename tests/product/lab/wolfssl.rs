//! ECCSI and SAKKE as wolfSSL computes them, through a small C program.

use super::process::compile;
use std::process::Command;
use std::sync::LazyLock;

static PROGRAM: LazyLock<String> = LazyLock::new(|| compile("wolfssl", "wolfssl"));

/// One of the operations that `wolfssl.c` lists. The error is the call that refused.
pub fn compute(operation: &str, values: &[&[u8]]) -> Result<Vec<u8>, String> {
    let mut command = Command::new(&*PROGRAM);
    let output = command.arg(operation).args(values.iter().map(hex::encode)).output().unwrap();
    assert!(matches!(output.status.code(), Some(0 | 1)), "{command:?}: {output:?}");
    if output.status.success() {
        Ok(hex::decode(output.stdout).unwrap())
    } else {
        Err(String::from_utf8_lossy(&output.stderr).into())
    }
}
