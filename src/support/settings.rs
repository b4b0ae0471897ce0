//! Declares a table of the config file, with each key named once.

/// Each field is `pub key: Type = default`. A struct declared `in "table"` also gets a `check`
/// method, which runs what follows a field's `=>` on the table, the key and the value. `invalid.rs`
/// has the checks: `check_count` for a `u32`, `check_number` for an `f64`, `check_span` for a time.
macro_rules! settings {
    ($(#[$meta:meta])* $visibility:vis struct $name:ident {
        $($(#[$key_meta:meta])* $key_visibility:vis $key:ident: $type:ty = $default:expr,)*
    }) => {
        #[derive(Clone, Debug, PartialEq, serde::Deserialize)]
        #[serde(default, deny_unknown_fields)]
        $(#[$meta])*
        $visibility struct $name {
            $($(#[$key_meta])* $key_visibility $key: $type,)*
        }

        impl Default for $name {
            fn default() -> Self {
                Self { $($key: $default,)* }
            }
        }
    };
    ($(#[$meta:meta])* $visibility:vis struct $name:ident in $table:literal {
        $($(#[$key_meta:meta])* $key_visibility:vis $key:ident: $type:ty = $default:expr
            $(=> $check:ident($($range:expr)?))?,)*
    }) => {
        settings! {
            $(#[$meta])* $visibility struct $name { $($(#[$key_meta])* $key_visibility $key: $type = $default,)* }
        }

        impl $name {
            pub fn check(&self) -> Result<(), $crate::support::Invalid> {
                $($($check($table, stringify!($key), self.$key $(, $range)?)?;)?)*
                Ok(())
            }
        }
    };
}
pub(crate) use settings;
