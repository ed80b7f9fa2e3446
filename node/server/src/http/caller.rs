//! Authentication and authorisation of a request.

use actix_web::http::header::{AUTHORIZATION, HeaderMap};
use percent_encoding::percent_decode_str;
use tiergrid_api::json::excerpt;
use tiergrid_api::{ErrorCode, Problem, SpaceName};

use crate::security::{Credentials, RequiredAccess, Role, Token, Tokens};

#[derive(Clone, Copy)]
pub enum Caller<'a> {
    /// The node runs without tokens, so everything is allowed.
    Unrestricted,
    Authenticated(&'a Token),
    /// No valid token was sent. The text tells the client why.
    Unauthenticated(&'static str),
}

const REVOKED: Caller<'static> = Caller::Unauthenticated("the token has been revoked: ask for a new one");

impl<'a> Caller<'a> {
    pub fn of(headers: &HeaderMap, tokens: Option<&'a Tokens>) -> Self {
        let Some(tokens) = tokens else { return Self::Unrestricted };
        let mut given = headers.get_all(AUTHORIZATION).map(|value| value.as_bytes().split_at_checked(7));
        match (given.next(), given.next()) {
            (None, _) => {
                Self::Unauthenticated("this call needs a token: send it as `Authorization: Bearer <token>`")
            }
            (Some(Some((scheme, secret))), None) if scheme.eq_ignore_ascii_case(b"bearer ") => {
                let unknown = "the token is not known to this node: check it, and the node's --tokens file";
                tokens.find(secret.trim_ascii()).map_or(Self::Unauthenticated(unknown), Self::Authenticated)
            }
            _ => Self::Unauthenticated("send the token once, as `Authorization: Bearer <token>`"),
        }
    }

    pub fn name(self) -> Option<&'a str> {
        if let Self::Authenticated(token) = self { Some(&token.name) } else { None }
    }

    /// Checks that the caller has `access`. `space` is the raw path segment. Only the name is used, so that a refusal
    /// does not reveal whether the space exists.
    pub fn check(self, access: RequiredAccess, space: &str) -> Result<(), Problem> {
        let (token, needed) = match (self, access.role()) {
            (Self::Unrestricted, _) | (_, None) => return Ok(()),
            (Self::Unauthenticated(cause), _) => return Err(Problem::new(ErrorCode::Unauthenticated, cause)),
            (Self::Authenticated(token), Some(needed)) => (token, needed),
        };
        let name = &token.name;
        let limited = token.spaces.is_some();
        let detail = match access {
            RequiredAccess::Space(_)
                if limited && !token.covers(&percent_decode_str(space).decode_utf8_lossy()) =>
            {
                format!("token `{name}` is not for the space {:?}: use one that is", excerpt(space))
            }
            RequiredAccess::Cluster(_) if limited => {
                format!(
                    "token `{name}` is limited to some spaces, and this call is about all: use one without `spaces`"
                )
            }
            _ if token.role < needed => format!(
                "token `{name}` has the role `{}`, and this call needs `{}`: use another token",
                token.role.as_str(),
                needed.as_str()
            ),
            _ => return Ok(()),
        };
        Err(Problem::new(ErrorCode::Forbidden, detail))
    }

    pub fn require(self, role: Role, space: &SpaceName) -> Result<(), Problem> {
        self.check(RequiredAccess::Space(role), space.as_str())
    }

    /// Resolves when a reload of the tokens takes away the caller's right to read `space`.
    pub fn await_revocation(
        self,
        space: SpaceName,
        credentials: &Credentials,
    ) -> impl Future<Output = Problem> + use<> {
        let held = if let Self::Authenticated(token) = self { Some(token.clone()) } else { None };
        let mut tokens = credentials.tokens.subscribe();
        async move {
            while let Some(held) = &held {
                if let Some(current) = &*tokens.borrow_and_update()
                    && let Err(problem) = current
                        .find_again(held)
                        .map_or(REVOKED, Caller::Authenticated)
                        .require(Role::Read, &space)
                {
                    return problem;
                }
                if tokens.changed().await.is_err() {
                    break;
                }
            }
            std::future::pending().await
        }
    }
}
