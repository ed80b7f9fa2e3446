//! Bugs planted on purpose, to show that the chaos tests' checks can fail.
//!
//! They exist only in a debug build with the feature `planted-bugs`, where the variable `PLANTED_BUG` picks one.

/// Whether the bug of this name is switched on. In any other build it is constantly false.
#[inline(always)]
pub fn planted(bug: &str) -> bool {
    static CHOSEN: std::sync::LazyLock<Option<String>> =
        std::sync::LazyLock::new(|| std::env::var("PLANTED_BUG").ok());
    cfg!(all(feature = "planted-bugs", debug_assertions)) && CHOSEN.as_deref() == Some(bug)
}
