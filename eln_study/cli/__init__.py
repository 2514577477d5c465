"""Commands and terminal output. Heavy libraries are imported only once input has been checked."""
