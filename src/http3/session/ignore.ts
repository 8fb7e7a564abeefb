/** A handler's value until the user sets it, by which a stream can tell that nobody listens. */
export const ignore = (): void => {};
