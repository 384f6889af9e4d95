"""The set classes. They check their arguments and leave the mathematics to the layers below."""
