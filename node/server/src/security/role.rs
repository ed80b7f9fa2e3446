//! The roles that tokens have, and the access that operations require.

/// Each role includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    Read,
    Write,
    Admin,
}

impl Role {
    pub const ALL: [Self; 3] = [Self::Read, Self::Write, Self::Admin];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Admin => "admin",
        }
    }
}

/// The token that a call needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RequiredAccess {
    /// No token.
    Open,
    /// Any valid token. The handler shows only the token's own spaces.
    AnyToken,
    /// A token with this role in the space that the path names.
    Space(Role),
    /// A token with this role that is not limited to some spaces.
    Cluster(Role),
}

impl RequiredAccess {
    pub fn role(self) -> Option<Role> {
        match self {
            Self::Open => None,
            Self::AnyToken => Some(Role::Read),
            Self::Space(role) | Self::Cluster(role) => Some(role),
        }
    }
}
