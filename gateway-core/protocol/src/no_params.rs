//! The params of a method or a command that takes none.

wire! {
    #[derive(Default)]
    closed struct NoParams {}
}
