//! Turns the list of methods into one enum, which only hands each call on to its method.

macro_rules! auth_methods {
    ($($(#[$gate:meta])* $type:literal => $variant:ident($config:ty),)*) => {
        use $crate::auth::method::{AuthMethod, MethodConfig};
        use $crate::auth::setup::{Loaded, Setup};
        use $crate::config::auth::CommonKeys;
        use $crate::config::{AnyAuthTable, Changes, ConfigError, Effect};

        /// An authenticator.
        #[derive(Clone, Debug, PartialEq, serde::Deserialize, schemars::JsonSchema)]
        #[schemars(tag = "type")]
        pub enum AuthConfig {
            $($(#[$gate])* #[serde(rename = $type)] $variant(Box<$config>),)*
        }

        impl AnyAuthTable for AuthConfig {
            const TYPES: &[&str] = &[$($(#[$gate])* $type,)*];
        }

        impl AuthConfig {
            /// The kinds of warning that each method may give.
            pub const WARNINGS: &[&[&str]] = &[$($(#[$gate])* <$config>::WARNINGS,)*];

            pub fn common(&self) -> CommonKeys<'_> {
                match self {
                    $($(#[$gate])* Self::$variant(config) => config.common(),)*
                }
            }

            pub fn compile(&self, setup: &mut Setup) -> Result<Box<dyn AuthMethod>, ConfigError> {
                match self {
                    $($(#[$gate])* Self::$variant(config) => config.compile(setup),)*
                }
            }

            pub(super) fn compare_with(&self, old: &Self, loaded: &Loaded, changes: &mut Changes) {
                match (self, old) {
                    $($(#[$gate])* (Self::$variant(new), Self::$variant(old)) => new.compare_with(old, loaded, changes),)*
                    _ => changes.push(Effect::Wider, "is of another type"),
                }
            }
        }
    };
}
pub(super) use auth_methods;
