//! The internals of `aodvd` and `aodvctl`.
//!
//! This library exists for the two binaries, the lab and the tests. It is not an API: anything in
//! it may change in any release.

#![doc(hidden)]
