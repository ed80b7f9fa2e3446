//! The file of bearer tokens. Only a hash of each secret is kept.

use anyhow::{Context, Result, anyhow, bail, ensure};
use ring::digest::{SHA256, digest};
use subtle::ConstantTimeEq;
use tiergrid_api::{NodeName, SpaceName};
use toml::{Table, Value};

use super::Role;
use super::files::check_secret;

/// Every request is compared with them all.
const TOKENS_MAX: usize = 1024;

#[derive(Clone, Copy)]
struct SecretHash([u128; 2]);

impl SecretHash {
    fn of(secret: &[u8]) -> Self {
        let hash = digest(&SHA256, secret);
        let (halves, _) = hash.as_ref().as_chunks();
        Self([u128::from_ne_bytes(halves[0]), u128::from_ne_bytes(halves[1])])
    }
}

#[derive(Clone)]
pub struct Token {
    /// Its name in the audit log.
    pub name: String,
    pub role: Role,
    /// The spaces that it is limited to. `None` means all.
    pub spaces: Option<Vec<SpaceName>>,
    secret: SecretHash,
}

#[derive(Clone)]
pub struct Tokens(Vec<Token>);

impl Token {
    pub fn covers(&self, space: &str) -> bool {
        self.spaces.as_ref().is_none_or(|spaces| spaces.iter().any(|name| name.as_str() == space))
    }

    /// By hand, because serde's errors quote values, and a secret may be in the wrong place.
    fn parse(value: Value) -> Result<Self> {
        let Value::Table(mut fields) = value else { bail!("write it as a [[token]] section") };
        let mut text = |field: &str| match fields.remove(field) {
            Some(Value::String(text)) => Ok(text),
            _ => Err(anyhow!("give it a `{field}`, in quotes")),
        };
        let name = text("name")?;
        let secret = text("secret")?;
        let role = text("role")?;
        ensure!(
            NodeName::new(&name).is_ok() && name != secret,
            "its `name` must be up to 64 ASCII letters, digits, `_`, `-` and `.`, and not its secret"
        );
        check_secret(&secret)?;
        let role = Role::ALL.into_iter().find(|known| known.as_str() == role);
        let role = role.context("its `role` must be \"read\", \"write\" or \"admin\"")?;
        let names = |list: Value| -> Option<Vec<SpaceName>> {
            let list = list.as_array().filter(|list| !list.is_empty())?;
            list.iter().map(|name| SpaceName::new(name.as_str()?).ok()).collect()
        };
        let spaces = fields.remove("spaces").map(|list| {
            names(list)
                .context("its `spaces` must list names such as [\"shop\"]: leave it out for all spaces")
        });
        ensure!(fields.is_empty(), "it has a field other than `name`, `secret`, `role` and `spaces`");
        Ok(Self { name, role, spaces: spaces.transpose()?, secret: SecretHash::of(secret.as_bytes()) })
    }
}

impl Tokens {
    pub fn parse(text: &str) -> Result<Self> {
        let mut file: Table = text.parse().map_err(|error: toml::de::Error| {
            let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
            anyhow!("line {} is not TOML: {}", 1 + before.matches('\n').count(), error.message())
        })?;
        let listed = match file.remove("token") {
            Some(Value::Array(listed)) if file.is_empty() && !listed.is_empty() => listed,
            _ => bail!("it must hold [[token]] sections with `name`, `secret` and `role`, and nothing else"),
        };
        ensure!(listed.len() <= TOKENS_MAX, "it has more than {TOKENS_MAX} tokens");
        let mut tokens = Self(Vec::new());
        for (number, value) in (1..).zip(listed) {
            let token = Token::parse(value).with_context(|| format!("token {number}"))?;
            ensure!(
                tokens.matching(token.secret).is_none(),
                "token {number} has the secret of an earlier one"
            );
            tokens.0.push(token);
        }
        Ok(tokens)
    }

    /// The time that this takes does not depend on how near `secret` is to any token's.
    pub fn find(&self, secret: &[u8]) -> Option<&Token> {
        self.matching(SecretHash::of(secret))
    }

    /// Finds the token that has the same secret as one from before a reload.
    pub fn find_again(&self, token: &Token) -> Option<&Token> {
        self.matching(token.secret)
    }

    fn matching(&self, secret: SecretHash) -> Option<&Token> {
        self.0.iter().fold(
            None,
            |found, token| {
                if token.secret.0.ct_eq(&secret.0).into() { Some(token) } else { found }
            },
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECRET: &str = "s3cr3t-0123456789";

    #[test]
    fn only_the_whole_secret_finds_its_token() {
        let file = format!("[[token]]\nname = 'app'\nsecret = '{SECRET}'\nrole = 'write'\nspaces = ['shop']");
        let tokens = Tokens::parse(&file).unwrap();
        let token = tokens.find(SECRET.as_bytes()).unwrap();
        assert!(token.role == Role::Write && token.covers("shop") && !token.covers("Shop"));
        for near in ["", &SECRET[..16], &format!("{SECRET} "), &SECRET.to_uppercase()] {
            assert!(tokens.find(near.as_bytes()).is_none(), "{near}");
        }
    }

    #[test]
    fn a_mistake_is_named_without_quoting_the_file() {
        let good = "[[token]]\nname = 'a'\nsecret = 'S'\nrole = 'read'\n";
        for (file, named) in [
            (String::new(), "[[token]]"),
            ("S".to_owned(), "line 1"),
            (good.replace("'S'", "S"), "line 3"),
            (good.replace("'S'", "'S"), "line 3"),
            (good.replace("'S'", "['S']"), "`secret`"),
            (good.replace("'S'", "'short'"), "16"),
            (good.replace("'S'", "'S S'"), "spaces"),
            (good.replace("'read'", "'S'"), "`role`"),
            (good.replace("'a'", "'S'"), "`name`"),
            (good.replace("[[token]]", "[token]"), "[[token]]"),
            (format!("{good}S = 1"), "other than"),
            (format!("{good}space = ['shop']"), "other than"),
            (format!("{good}spaces = []"), "`spaces`"),
            (format!("{good}spaces = ['S/']"), "`spaces`"),
            (format!("{good}{good}"), "token 2"),
        ] {
            let error = format!("{:#}", Tokens::parse(&file.replace('S', SECRET)).err().expect(&file));
            assert!(error.contains(named) && !error.contains(SECRET), "{file}: {error}");
        }
    }
}
