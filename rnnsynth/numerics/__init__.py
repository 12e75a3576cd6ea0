"""The numerical methods that several parts share. Arrays go in and arrays come out."""
