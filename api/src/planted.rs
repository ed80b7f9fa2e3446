//! Bugs planted on purpose, to show that the chaos tests and the simulator can find them.
//!
//! They exist only in a build with debug assertions and the feature `planted-bugs`, where the variable `PLANTED_BUG`
//! picks one.

/// Whether this build can have bugs planted in it.
pub const ENABLED: bool = cfg!(all(feature = "planted-bugs", debug_assertions));

/// Whether the bug of this name is switched on. In any other build it is constantly false.
#[inline(always)]
pub fn planted(bug: &str) -> bool {
    static CHOSEN: std::sync::LazyLock<Option<String>> =
        std::sync::LazyLock::new(|| std::env::var("PLANTED_BUG").ok());
    ENABLED && CHOSEN.as_deref() == Some(bug)
}
