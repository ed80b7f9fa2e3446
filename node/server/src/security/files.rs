//! Reading files of credentials.

use std::fs::{self, File};
use std::io::Read;
use std::path::Path;

use anyhow::{Result, ensure};
use tiergrid_api::ByteSize;

const BYTES_MAX: u64 = 1 << 20;
const SECRET_BYTES: std::ops::RangeInclusive<usize> = 16..=1024;

/// A pipe is refused, since it could block and cannot be read again.
pub fn read(path: &Path) -> Result<Vec<u8>> {
    ensure!(fs::metadata(path)?.is_file(), "it is not a regular file");
    let mut bytes = Vec::new();
    File::open(path)?.take(BYTES_MAX + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= BYTES_MAX, "it is over {}", ByteSize(BYTES_MAX));
    Ok(bytes)
}

pub fn read_text(path: &Path) -> Result<String> {
    let bytes = read(path)?;
    // A byte-order mark overrides UTF-8.
    let (text, _, malformed) = encoding_rs::UTF_8.decode(&bytes);
    ensure!(!malformed, "it is not text: save it as UTF-8");
    Ok(text.into_owned())
}

/// The start of an error about the file that `flag` names. A value that does not look like a path is not
/// quoted, since it may be the secret itself.
pub fn unusable(flag: &str, path: &Path) -> String {
    let has_extension = path.extension().is_some_and(|extension| extension.len() <= 8);
    if has_extension
        || path.exists()
        || path.parent().is_some_and(|dir| dir.file_name().is_some() && dir.is_dir())
    {
        format!("cannot use {flag} {}", path.display())
    } else {
        format!("{flag} must name a file, and not give its contents")
    }
}

pub(super) fn check_secret(secret: &str) -> Result<()> {
    ensure!(
        SECRET_BYTES.contains(&secret.len()) && secret.bytes().all(|byte| byte.is_ascii_graphic()),
        "a secret must be {} to {} ASCII characters without spaces: `openssl rand -hex 32` makes one",
        SECRET_BYTES.start(),
        SECRET_BYTES.end()
    );
    Ok(())
}
