//! The conventions that all wire types share, written once.

/// Declares camelCase wire structs whose absent options are left out, never sent as null.
/// `closed` structs refuse unknown keys and `open` ones ignore them.
macro_rules! wire {
    () => {};
    ($(#[$meta:meta])* closed struct $name:ident { $($fields:tt)* } $($rest:tt)*) => {
        wire!(@fields [$(#[$meta])* #[serde(deny_unknown_fields)]] $name [] $($fields)*);
        wire!($($rest)*);
    };
    ($(#[$meta:meta])* open struct $name:ident { $($fields:tt)* } $($rest:tt)*) => {
        wire!(@fields [$(#[$meta])*] $name [] $($fields)*);
        wire!($($rest)*);
    };
    (@fields $head:tt $name:ident [$($done:tt)*]
        $(#[$meta:meta])* $field:ident?: $type:ty, $($rest:tt)*) => {
        wire!(@fields $head $name [$($done)*
            $(#[$meta])*
            #[serde(default, skip_serializing_if = "Option::is_none")]
            pub $field: Option<$type>,
        ] $($rest)*);
    };
    (@fields $head:tt $name:ident [$($done:tt)*]
        $(#[$meta:meta])* $field:ident: $type:ty, $($rest:tt)*) => {
        wire!(@fields $head $name [$($done)* $(#[$meta])* pub $field: $type,] $($rest)*);
    };
    (@fields [$($head:tt)*] $name:ident [$($done:tt)*]) => {
        #[derive(Debug, Clone, serde::Serialize, serde::Deserialize, schemars::JsonSchema)]
        #[serde(rename_all = "camelCase")]
        $($head)*
        pub struct $name { $($done)* }
    };
}

/// Declares an enum of wire strings to which later releases may add: others land in `Other`.
macro_rules! open_enum {
    ($(#[$meta:meta])* $name:ident { $($(#[$doc:meta])* $variant:ident = $text:literal,)* }) => {
        $(#[$meta])*
        #[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[non_exhaustive]
        pub enum $name {
            $($(#[$doc])* $variant,)*
            /// A value that this release has no name for.
            Other(String),
        }

        impl $name {
            /// The wire text of every named value.
            pub const KNOWN: &[&str] = &[$($text),*];

            pub fn as_str(&self) -> &str {
                match self {
                    $(Self::$variant => $text,)*
                    Self::Other(text) => text,
                }
            }
        }

        impl From<&str> for $name {
            fn from(text: &str) -> Self {
                match text {
                    $($text => Self::$variant,)*
                    other => Self::Other(other.to_owned()),
                }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(self.as_str())
            }
        }

        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_str(self.as_str())
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer).map(|text| Self::from(text.as_str()))
            }
        }

        impl schemars::JsonSchema for $name {
            fn schema_name() -> std::borrow::Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
                schemars::json_schema!({ "type": "string", "examples": Self::KNOWN })
            }
        }
    };
}

/// Declares node commands: `Marker "name" (Params) -> Result, cap;`.
macro_rules! commands {
    ($($(#[$doc:meta])* $marker:ident $name:literal ($params:ty) -> $result:ty, $cap:expr;)*) => {$(
        $(#[$doc])*
        #[derive(Debug)]
        pub enum $marker {}

        impl $crate::commands::Command for $marker {
            const NAME: &'static str = $name;
            const CAP: Option<&'static str> = $cap;
            type Params = $params;
            type Result = $result;
        }
    )*};
}
