/* Tells `cgc check` and `cgc leaks` of each program that is about to be run, so that they can name
 * one in which the library never starts. Also gives that program the note about a seccomp filter, if
 * src/os/confinement.rs could not leave it in a limit. Otherwise this only passes calls on. */
#include "wrap.h"
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

extern char **environ;

#define NOTE_NAME "_CGC_SECCOMP"

struct note {
    char text[sizeof NOTE_NAME "=12345678"];
};

static struct note note_of(uint32_t bits) {
    struct note note = {NOTE_NAME "="};
    for (int i = 0; i < 8; i++) note.text[sizeof NOTE_NAME + i] = "0123456789abcdef"[bits >> (28 - 4 * i) & 15];
    return note;
}

static size_t count_entries(char *const *environment) {
    size_t count = 0;
    while (environment && environment[count]) count++;
    return count;
}

static char *const *copy_with(char *note, char *const *environment, char **copy) {
    size_t count = 0;
    for (; environment && *environment; environment++)
        if (strncmp(*environment, note, sizeof NOTE_NAME) != 0) copy[count++] = *environment;
    copy[count] = note, copy[count + 1] = NULL;
    return copy;
}

/* Has `environment` lead to a copy with the note, if one is due, to the end of the block. The copy is
 * on the stack, since this may be a child of `vfork`. */
#define ADD_NOTE(environment)                              \
    uint32_t bits = cgc_filter_note();                     \
    struct note note = note_of(bits);                      \
    char *copy[bits ? count_entries(environment) + 2 : 1]; \
    if (bits) environment = copy_with(note.text, environment, copy)

/* `call` returns only if it fails. */
#define IN_PLACE(path, environment, call)                   \
    ({                                                      \
        cgc_before_exit();                                  \
        ADD_NOTE(environment);                              \
        cgc_note_launch(path, NULL, environment, true, 1);  \
        int result = (call);                                \
        cgc_note_launch(path, NULL, environment, true, -1); \
        cgc_after_failed_exit();                            \
        result;                                             \
    })

#define WRAP_EXEC(with_environment, without)                                                          \
    WRAP(int, with_environment, const char *path, char *const *arguments, char *const *environment) { \
        return IN_PLACE(path, environment, NEXT(with_environment)(path, arguments, environment));     \
    }                                                                                                 \
    WRAP(int, without, const char *path, char *const *arguments) {                                    \
        char *const *environment = environ;                                                           \
        if (cgc_filter_note()) return cgc_wrap_##with_environment(path, arguments, environment);      \
        return IN_PLACE(path, environment, NEXT(without)(path, arguments));                           \
    }

WRAP_EXEC(execve, execv)
WRAP_EXEC(execvpe, execvp)

static bool steps_in(void) { return cgc_is_watching || cgc_filter_note() || cgc_takes_snapshots(); }

/* A list of arguments cannot be passed on by a call that must come back. So where we must step in, it is
 * gathered into `arguments` for `call`, with `rest` left at what follows it. */
#define WRAP_EXEC_LIST(name, call)                                               \
    static int gather_##name(const char *path, char *first, ...) {               \
        va_list rest;                                                            \
        size_t count = 1;                                                        \
        va_start(rest, first);                                                   \
        while (va_arg(rest, char *)) count++;                                    \
        va_end(rest);                                                            \
        char *arguments[count + 1];                                              \
        arguments[0] = first;                                                    \
        va_start(rest, first);                                                   \
        for (size_t i = 1; i <= count; i++) arguments[i] = va_arg(rest, char *); \
        int failure = (call);                                                    \
        va_end(rest);                                                            \
        return failure;                                                          \
    }                                                                            \
    __attribute__((used)) static void *choose_##name(struct cgc_next *next) {    \
        if (steps_in()) return gather_##name;                                    \
        return next->function ?: cgc_resolve(next);                              \
    }                                                                            \
    WRAP_FORWARD(name, choose_##name)

WRAP_EXEC_LIST(execl, cgc_wrap_execv(path, arguments))
WRAP_EXEC_LIST(execlp, cgc_wrap_execvp(path, arguments))
WRAP_EXEC_LIST(execle, cgc_wrap_execve(path, arguments, va_arg(rest, char *const *)))

struct path {
    char text[24];
};

/* What the kernel calls a program that is run by its descriptor. */
static const char *path_of(unsigned descriptor, struct path *room) {
    static const char directory[] = "/dev/fd/";
    char *start = room->text + sizeof room->text;
    *--start = 0;
    do *--start = '0' + descriptor % 10;
    while (descriptor /= 10);
    return __builtin_memcpy(start - (sizeof directory - 1), directory, sizeof directory - 1);
}

WRAP(int, fexecve, int file, char *const *arguments, char *const *environment) {
    struct path room;
    const char *name = path_of(file, &room);
    return IN_PLACE(name, environment, NEXT(fexecve)(file, arguments, environment));
}

WRAP(int, execveat, int directory, const char *path, char *const *arguments, char *const *environment, int flags) {
    struct path room;
    const char *name = path && !*path ? path_of(directory, &room) : path;
    return IN_PLACE(name, environment, NEXT(execveat)(directory, path, arguments, environment, flags));
}

#define WRAP_SPAWN(name, symbol, version)                                                       \
    WRAP_VERSION(int, name, symbol, version, int *child, const char *path, const void *actions, \
                 const void *attributes, char *const *arguments, char *const *environment) {    \
        ADD_NOTE(environment);                                                                  \
        cgc_note_launch(path, NULL, environment, false, 1);                                     \
        int error = NEXT(name)(child, path, actions, attributes, arguments, environment);       \
        if (error) cgc_note_launch(path, NULL, environment, false, -1);                         \
        return error;                                                                           \
    }

WRAP_SPAWN(posix_spawn, "posix_spawn", NULL)
WRAP_SPAWN(posix_spawnp, "posix_spawnp", NULL)
/* These give a file of no known format to the shell. */
WRAP_SPAWN(old_posix_spawn, "posix_spawn", "GLIBC_2.2.5")
WRAP_SPAWN(old_posix_spawnp, "posix_spawnp", "GLIBC_2.2.5")

int cgc_wrap_setenv(const char *name, const char *value, int replace);

/* glibc gives the shell the program's own environment, so the note must go there. */
static void note_shell(const char *command, long count) {
    uint32_t bits = count > 0 ? cgc_filter_note() : 0;
    if (bits) cgc_wrap_setenv(NOTE_NAME, note_of(bits).text + sizeof NOTE_NAME, true);
    cgc_note_launch("/bin/sh", command, environ, false, count);
}

/* Its result does not tell a shell that could not be started, so that counts as one that escaped. */
WRAP(int, system, const char *command) {
    note_shell(command, 1);
    return NEXT(system)(command);
}

WRAP(FILE *, popen, const char *command, const char *mode) {
    note_shell(command, 1);
    FILE *stream = NEXT(popen)(command, mode);
    if (!stream) note_shell(command, -1);
    return stream;
}
