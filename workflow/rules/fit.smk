# Compile a system's equations, or read its recordings.
rule spec:
    input:
        lambda wildcards: sorted({PLAN.specs[wildcards.spec].path, *PLAN.specs[wildcards.spec].recordings}),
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
        description=lambda wildcards: PLAN.specs[wildcards.spec].description,
        origin=lambda wildcards: PLAN.specs[wildcards.spec].path,
        code=code("spec"),
    script:
        "../scripts/spec.py"


# Find the domain, and draw seeded points on it.
rule sample:
    input:
        stage_inputs("source"),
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
        settings=lambda wildcards: vars(point(wildcards).sample_settings),
        keep_failure=bool(PLAN.sweep),
        code=code("sample"),
    script:
        "../scripts/sample.py"


# Fit the feedforward network. Runs that can share a fit do.
rule train:
    input:
        stage_inputs("source", "samples"),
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
        gpu=gpus,
    params:
        settings=lambda wildcards: vars(point(wildcards).fit_settings),
        keep_failure=bool(PLAN.sweep),
        code=lambda wildcards: code("train", point(wildcards).trainer),
    script:
        "../scripts/train.py"


# Recast the fit as a recurrent network.
rule synthesize:
    input:
        stage_inputs("source", "fit"),
    output:
        network=f"{RUN}/network.npz",
    log:
        f"{ROOT}/logs/{{run}}/synthesize.log",
    benchmark:
        f"{ROOT}/logs/{{run}}/synthesize.tsv"
    group:
        "run"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=growing(1000),
        runtime=growing(1),
    params:
        settings=run_settings,
        keep_failure=bool(PLAN.sweep),
        code=code("synthesize"),
    script:
        "../scripts/synthesize.py"
