//! The HTTP headers that Tiergrid adds to the standard ones, in lower case.

/// Makes a write safe to repeat. See [`IdempotencyKey`](crate::IdempotencyKey).
pub const IDEMPOTENCY_KEY: &str = "idempotency-key";
/// Where a document was read from. See [`Tier`](crate::Tier).
pub const TIER: &str = "tiergrid-tier";
/// Set on the reply to a call on one entry that the node had to forward; it names the node that served it.
/// A client that routes by itself takes it as a sign that its partition map is out of date.
pub const SERVED_BY: &str = "tiergrid-served-by";
/// On the reply of `/healthz`: the id of the node's cluster. It lets a client tell whether a URL leads there
/// before it sends its token.
pub const CLUSTER: &str = "tiergrid-cluster";
