//! What the requests that are sent by `.await` have in common.

/// Makes `.await` on a request call its `send`.
macro_rules! awaitable {
    ($request:ident $(<$value:ident>)? => $output:ty) => {
        impl$(<$value: serde::de::DeserializeOwned + Send + 'static>)? std::future::IntoFuture for $request$(<$value>)? {
            type Output = $crate::Result<$output>;
            type IntoFuture = std::pin::Pin<Box<dyn Future<Output = Self::Output> + Send>>;

            fn into_future(self) -> Self::IntoFuture {
                Box::pin(self.send())
            }
        }
    };
}

/// The option of every write. The request has a field `idempotency_key`.
macro_rules! idempotency_key_option {
    () => {
        /// Sets the write's idempotency key, instead of a generated one. Repeating the write under the same key
        /// within five minutes gives the first reply and changes nothing; see [`Error::Unknown`](crate::Error).
        pub fn idempotency_key(mut self, key: tiergrid_api::IdempotencyKey) -> Self {
            self.idempotency_key = Some(key);
            self
        }
    };
}

/// The option of every read. The request has a field `consistency`.
macro_rules! consistency_option {
    () => {
        /// How fresh the answer must be. The default is linearizable.
        pub fn consistency(mut self, level: tiergrid_api::Consistency) -> Self {
            self.consistency = level;
            self
        }
    };
}

/// The option of every write of one entry. The request has a field `if_version`.
macro_rules! if_version_option {
    () => {
        /// Fails with `precondition_failed` unless the entry has this version.
        pub fn if_version(mut self, version: tiergrid_api::Version) -> Self {
            self.if_version = Some(version);
            self
        }
    };
}

pub(crate) use {awaitable, consistency_option, idempotency_key_option, if_version_option};
