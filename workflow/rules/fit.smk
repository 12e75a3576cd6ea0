# Compile a system's equations, or read its recordings.
rule spec:
    input:
        lambda wildcards: sorted({point(wildcards).spec.path, *point(wildcards).spec.recordings}),
    output:
        source=SPEC,
    log:
        f"{ROOT}/logs/spec/{{spec}}.log",
    benchmark:
        f"{ROOT}/logs/spec/{{spec}}.tsv"
    localrule: True
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=growing(1500),
        runtime=growing(5),
    params:
        recorded=recorded,
        given=stage_values("spec"),
        keep_failure=bool(PLAN.sweep),
        code=stage_code("spec"),
    script:
        "../scripts/stage.py"


# Find the domain, and draw seeded points on it.
rule sample:
    input:
        stage_inputs("sample"),
    output:
        samples=SAMPLES,
    log:
        f"{ROOT}/logs/sample/{{samples}}.log",
    benchmark:
        f"{ROOT}/logs/sample/{{samples}}.tsv"
    group:
        sample_group
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=growing(1000),
        runtime=growing(5),
    params:
        recorded=recorded,
        given=stage_values("sample"),
        keep_failure=bool(PLAN.sweep),
        code=stage_code("sample"),
    script:
        "../scripts/stage.py"


# Fit the feedforward network. Runs that can share a fit do.
rule train:
    input:
        stage_inputs("train"),
    output:
        fit=FIT,
    log:
        f"{ROOT}/logs/train/{{fit}}.log",
    benchmark:
        f"{ROOT}/logs/train/{{fit}}.tsv"
    group:
        "run"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=growing(1500),
        runtime=training_minutes,
        gpu=lambda wildcards: gpus(point(wildcards)),
    params:
        recorded=recorded,
        given=stage_values("train"),
        keep_failure=bool(PLAN.sweep),
        code=stage_code("train"),
        fit_code=lambda wildcards: fit_code(point(wildcards)),
    script:
        "../scripts/stage.py"
